"""Documents as text, plots and pages. Nothing here knows a class of result."""
