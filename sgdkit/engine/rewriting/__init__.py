"""Replacing the operations that XLA runs slowly on a CPU by quicker ones of the same result."""
