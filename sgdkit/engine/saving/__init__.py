"""Checkpoints: their files, their contents and the digests that identify them."""
