"""The methods, one to a file: a pure update rule and its default step. Import from `sgdkit`."""
