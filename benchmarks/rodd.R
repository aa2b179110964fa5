# Times rodd's tpopt, at its default settings, on one shipped problem:
# Rscript rodd.R NAME. Prints the value and the median seconds.
# Starting designs and parameters are those a user would give. Run from the root of the checkout.
suppressMessages(library(rodd))

weibull <- function(x, p) p[1] - p[2] * exp(-p[3] * x^p[4])
exponential <- function(x, p) p[1] - p[2] * exp(-p[3] * x)
shapes <- list(
  function(x, p) p[1] + p[2] * x,
  function(x, p) p[1] + p[2] * x + p[3] * x^2,
  function(x, p) p[1] + p[2] * x / (p[3] + x)
)
logistic <- function(x, p) p[1] + p[2] / (1 + exp((p[3] - x) / p[4]))

# Each row of the reference's parameters is a model of its own, compared with every rival.
against <- function(x, reference, rows, shares, rivals, starts) {
  count <- length(rivals)
  p <- matrix(0, count + length(rows), count + length(rows))
  p[count + seq_along(rows), seq_len(count)] <- shares / sum(shares)
  list(x = x, eta = c(rivals, rep(list(reference), length(rows))), theta.fix = c(starts, rows), p = p)
}

prior <- function(file, values) {
  table <- read.csv(file.path("models", file))
  used <- intersect(names(values), names(table))
  rows <- lapply(seq_len(nrow(table)), function(k) unname(replace(values, used, unlist(table[k, used]))))
  list(rows = rows, shares = table$weight)
}

doses <- function(given) {
  starts <- list(c(60, 0.56), c(60, 28 / 15, -7 / 2250), c(60, 294, 25))
  task <- against(seq(0, 500, 100), logistic, given$rows, given$shares, shapes, starts)
  task$p[2, 1] <- task$p[3, 1] <- task$p[3, 2] <- 1
  task$p <- task$p / 6
  task
}

growth <- function(given) against(0:10, weibull, given$rows, given$shares, list(exponential), list(c(2, 1, 1)))
fixed <- function(values) list(rows = list(unname(values)), shares = 1)
dose_values <- c(a = 49.62, b = 290.51, c = 150, d = 45.51)
growth_values <- c(a = 2, b = 1, c = 0.8, d = 1.5)

task <- switch(commandArgs(TRUE)[1],
  michaelis_menten = against(
    seq(0.001, 5, length.out = 11), function(x, p) p[1] * x / (p[2] + x) + p[3] * x, list(c(1, 1, 0.1)), 1,
    list(function(x, p) p[1] * x / (p[2] + x)), list(c(1, 1))
  ),
  richards_logistic = against(
    0:10, function(x, p) p[1] / (1 + p[2] * exp(-p[3] * x))^p[4], list(c(2, 5, 1, 2)), 1,
    list(function(x, p) p[1] / (1 + p[2] * exp(-p[3] * x))), list(c(3, 5, 0.7))
  ),
  sigmoid = growth(fixed(growth_values)),
  sigmoid_bayesian = growth(prior("sigmoid_prior.csv", growth_values)),
  dose_response = doses(fixed(dose_values)),
  dose_response_bayesian = doses(prior("dose_response_prior.csv", dose_values))
)

seconds <- c()
while (length(seconds) < 15 && sum(seconds) < 10) {
  capture.output(took <- system.time(found <- do.call(tpopt, task)))
  seconds <- c(seconds, took[["elapsed"]])
}
cat(format(tail(found$functional, 1), digits = 10), median(seconds), "\n")
