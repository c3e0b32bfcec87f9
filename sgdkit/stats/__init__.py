"""Statistics of a fit: standard errors and confidence intervals."""
