"""How long whole runs take to design: ``python -m benchmarks.runs``, about half a minute.

It solves a reaction with three states and four fitted parameters for each way to sample it, and a drug with
more and more doses. The first solve, which compiles the integrator, is left out.
"""

import time

import numpy as np

import tdopt

CORRELATED = tdopt.Noise(sd=0.05, correlation_time=2)


def reaction(t: object, **options: object) -> tdopt.Problem:
    """A partly reversible against an irreversible consecutive reaction, sampled as ``t`` says."""
    shared = {"time": "t", "initial": {"A": "A0", "B": 0, "C": 0}}
    reversible = tdopt.ODEModel(
        {"A": "-0.7*A^2 + 0.1*B", "B": "0.7*A^2 - 0.2*B^2 - 0.1*B", "C": "0.2*B^2"}, **shared
    )
    irreversible = tdopt.ODEModel(
        {"A": "-k1*A^n1", "B": "k1*A^n1 - k2*B^n2", "C": "k2*B^n2"},
        {"k1": (0.2, 2), "k2": (0.05, 0.8), "n1": (1.5, 3.5), "n2": (1.5, 3)},
        **shared,
    )
    models = {"reversible": reversible, "irreversible": irreversible}
    return tdopt.Problem({"A0": (0.3, 1.5), "t": t}, models, **options)


def drug(doses: int) -> tdopt.Problem:
    """Two compartments against one, after so many oral doses 12 hours apart, with three samples to choose."""
    shared = {
        "time": "t",
        "doses": [{"state": "gut", "amount": 100, "every": 12, "count": doses}],
        "responses": {"conc": "c/V"},
    }
    two = tdopt.ODEModel(
        {"gut": "-gut", "c": "gut - 0.3*c + 0.05*p", "p": "0.2*c - 0.05*p"},
        {"V": 30},
        initial={"gut": 0, "c": 0, "p": 0},
        **shared,
    )
    one = tdopt.ODEModel(
        {"gut": "-gut", "c": "gut - k*c"},
        {"k": (0.01, 1), "V": (10, 100)},
        initial={"gut": 0, "c": 0},
        **shared,
    )
    return tdopt.Problem({"t": tdopt.Range(0, 12 * doses, samples=3, spacing=1)}, {"two": two, "one": one})


def problems() -> dict[str, tdopt.Problem]:
    """Each case by its label."""
    eight, levels = tdopt.Range(0, 20, samples=8, spacing=1), tdopt.Levels(np.arange(1, 41) / 2, samples=6)
    return {
        "8 chosen samples": reaction(eight),
        "8 chosen samples, correlated": reaction(eight, noise=CORRELATED),
        "6 of 40 levels": reaction(levels),
        "6 of 40 levels, correlated": reaction(levels, noise=CORRELATED),
        **{f"{n} fixed samples": reaction({"samples": np.linspace(20 / n, 20, n)}) for n in (10, 30, 100)},
        **{f"{n} doses": drug(n) for n in (10, 30, 100)},
    }


def main() -> None:
    """Print a table in Markdown."""
    tdopt.solve(reaction({"samples": [1, 2]}), proof=False)
    print("| run | status | value | CPU seconds |\n| --- | --- | --- | --- |")
    for label, problem in problems().items():
        start = time.process_time()
        result = tdopt.solve(problem, proof=False)
        print(
            f"| {label} | {result.status} | {result.value:.7g} | {time.process_time() - start:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
