"""The one driver, and `solve` and `sweep` on top of it. Import them from `sgdkit`."""
