"""The constants from which steps and guarantees follow."""

from sgdkit.core import checks
from sgdkit.core.module import Module, assign, optional_number, static, sweepable
from sgdkit.core.tree import Number

MEANINGS = {
    "lipschitz": "M, a bound on the root mean square norm of one example's subgradient",
    "smoothness": "L, the Lipschitz constant of the mean loss's gradient",
    "strong_convexity": "μ, the strong convexity of the objective",
    "noise": "σ, a bound on the standard deviation of one example's gradient",
    "distance": "R, a bound on the distance from the start to a minimiser",
    "example_smoothness": "the largest smoothness of one example's loss",
    "mean_lipschitz": "G, a bound on the norm of the mean loss's subgradient",
    "max_gradient": "a bound that the norm of every example's subgradient obeys",
    "polyak_lojasiewicz": "a μ with ‖∇F‖² ≥ 2μ(F − F*) everywhere",
}


class Constants(Module):
    """What is known of a problem. Each is optional, and must hold everywhere on the set.

    Here g is the subgradient of one example's loss, times any weight that the example has once the
    weights are scaled to a mean of 1. sgdkit scales the constants for a method's batch itself.

    Args:
        lipschitz: Of one example: M, with E‖g‖² ≤ M². Only for the entropy and p-norm maps may the
            norm be ℓ∞.
        smoothness: Of the mean loss, penalty apart: L, the Lipschitz constant of its gradient.
        strong_convexity: Of the mean loss plus the penalty: μ. In online learning, of each round's.
        noise: Of one example: σ, with E‖g − Eg‖² ≤ σ².
        distance: R, at least the distance from the start to a minimiser.
        example_smoothness: Of every example: the largest L, which SVRG and SAGA need.
        mean_lipschitz: Of the mean loss: G, with ‖Eg‖ ≤ G. A batch of b then has M² = G² + σ²/b.
        max_gradient: Of every example: a bound on ‖g‖, for a guarantee with high probability.
        polyak_lojasiewicz: Of the mean loss plus the penalty, which need not be convex: a μ with
            ‖∇F‖² ≥ 2μ(F − F*).
        estimated: The names of those that are estimates. They set steps but prove nothing.
        batch_size: If given, `lipschitz` and `noise` are those of a batch of this size, and not of
            one example. `find_constants` sets it, so that what it returns is not scaled again.

    >>> sk.Constants(lipschitz=2.0, distance=1.0).lipschitz
    2.0
    """

    lipschitz: Number = optional_number(default=None)
    smoothness: Number = optional_number(default=None)
    strong_convexity: Number = optional_number(default=None)
    noise: Number = optional_number(default=None)
    distance: Number = optional_number(default=None)
    example_smoothness: Number = optional_number(default=None, kw_only=True)
    mean_lipschitz: Number = optional_number(default=None, kw_only=True)
    max_gradient: Number = optional_number(default=None, kw_only=True)
    polyak_lojasiewicz: Number = optional_number(default=None, kw_only=True)
    estimated: tuple[str, ...] = static(default=(), kw_only=True)
    batch_size: int | str | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name, value in sweepable(self).items():
            if value is not None:
                assign(self, **{name: checks.scalar(name, value)})
        for name in self.estimated:
            checks.choice("Each entry of estimated", name, MEANINGS)
        assign(self, estimated=tuple(self.estimated))
        if self.batch_size not in (None, "full"):
            assign(self, batch_size=checks.integer("batch_size", self.batch_size))
