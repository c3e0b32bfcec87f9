"""Checks for a set, penalty, loss or method of your own. Call them from your tests.

Each tries the part on seeded random input, and raises an `AssertionError` that says which property
failed. Passing is evidence, not proof.
"""

from sgdkit.testing.geometry import check_penalty, check_set
from sgdkit.testing.losses import check_loss
from sgdkit.testing.methods import check_method

__all__ = ["check_loss", "check_method", "check_penalty", "check_set"]
