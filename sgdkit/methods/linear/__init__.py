"""Methods for linear models alone."""
