"""The problem kinds, their constants and their certificates. Import them from `sgdkit`."""
