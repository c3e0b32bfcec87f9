"""Checkpoints, and the digests that identify them."""
