"""Pytree arithmetic, the dataclass base, argument checks and counters. Not public."""
