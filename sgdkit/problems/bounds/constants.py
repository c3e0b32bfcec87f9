"""The constants from which steps and guarantees follow."""

from sgdkit.core import checks
from sgdkit.core.module import Module, assign, optional_number, static, sweepable
from sgdkit.core.tree import Number

MEANINGS = {
    "lipschitz": "M, a bound on the root mean square norm of a stochastic subgradient",
    "smoothness": "L, the Lipschitz constant of the loss's gradient",
    "strong_convexity": "μ, the strong convexity of the objective",
    "noise": "σ, a bound on the standard deviation of a stochastic gradient",
    "distance": "R, a bound on the distance from the start to a minimiser",
    "example_smoothness": "the largest smoothness of one example's loss",
    "mean_lipschitz": "G, a bound on the norm of the mean loss's subgradient",
    "max_gradient": "a bound that the norm of every stochastic subgradient obeys",
    "polyak_lojasiewicz": "a μ with ‖∇F‖² ≥ 2μ(F − F*) everywhere",
}


class Constants(Module):
    """What is known of a problem. Each is optional, and describes a batch of one.

    Args:
        lipschitz: M, with E‖g‖² ≤ M² for the loss's stochastic subgradient g. The entropy and
            p-norm maps read it in ℓ∞.
        smoothness: L, the Lipschitz constant of the mean loss's gradient, penalty apart.
        strong_convexity: μ, of the whole objective.
        noise: σ, with E‖g − Eg‖² ≤ σ².
        distance: R, at least the distance from the start to a minimiser.
        example_smoothness: The largest L of one example, which SVRG and SAGA need.
        mean_lipschitz: G, with ‖Eg‖ ≤ G. With it a batch of b has M² = G² + σ²/b.
        max_gradient: A bound on ‖g‖ that always holds, for a guarantee with high probability.
        polyak_lojasiewicz: A μ with ‖∇F‖² ≥ 2μ(F − F*) everywhere, for a function that need not be
            convex.
        estimated: The names of those that are estimates. They set steps but prove nothing.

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

    def __post_init__(self) -> None:
        for name, value in sweepable(self).items():
            if value is not None:
                assign(self, **{name: checks.scalar(name, value)})
        for name in self.estimated:
            checks.choice("Each entry of estimated", name, MEANINGS)
        assign(self, estimated=tuple(self.estimated))
