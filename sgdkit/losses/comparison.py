"""When the values of two losses can be compared."""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln

from sgdkit.core import checks
from sgdkit.core.part import is_a
from sgdkit.losses.base import Loss
from sgdkit.losses.families import NegativeBinomial


def changes_loss(key: str) -> bool:
    """Whether a grid path leads to the loss, or to one of its numbers."""
    return key.split(".")[:2] == ["problem", "loss"]


def warn_if_incomparable(keys: Iterable[str], cure: str) -> None:
    """Warn of each grid path along which a lower loss does not mean a better fit.

    A loss drops its terms without z, and its numbers set its units. So Huber's loss always falls
    with its `delta`, and the negative binomial's as its `dispersion` grows.
    """
    for key in filter(changes_loss, keys):
        checks.warn(
            f"{key} changes the loss itself, so the losses at its values cannot be compared. {cure}"
        )


def dropped_terms(loss: Loss, b: Array) -> Array | None:
    """What makes each example's loss its whole negative log-likelihood, or `None` if not known.

    Only a loss that has numbers of its own needs them. Tweedie's have no closed form.
    """
    if not is_a(loss, NegativeBinomial):
        return None
    size = 1 / jnp.asarray(loss.dispersion, b.dtype)
    # The binomial coefficient by the beta function: log-gammas cancel at a small dispersion.
    return jnp.log(b + size) + betaln(size, b + 1)
