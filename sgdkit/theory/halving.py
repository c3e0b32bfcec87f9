"""A step size that is halved in stages whose lengths follow from the constants."""

import math

from sgdkit import schedules
from sgdkit.core import checks
from sgdkit.core.tree import Tree
from sgdkit.core.xla.platforms import full_precision
from sgdkit.methods.rule import Rule
from sgdkit.methods.stochastic.sgd import SGD
from sgdkit.problems.base import Problem, as_start
from sgdkit.theory.least_squares import safe_step_and_noise


@full_precision
def halving_schedule(
    problem: Problem, initial: float | None = None, x0: Tree = None
) -> schedules.StepDecay:
    """Step decay for a smooth, strongly convex problem: each stage ends with E‖x − x*‖² ≤ 2ασ²/μ.

    The first stage lasts log(μR²/(ασ²))/(μα) steps, and each later one log 4/(μα). The first step
    is by default 1/(2L). For least squares it is 1/ρ², or half that if the residuals depend on the
    row, and σ is the noise at the optimum. A constant that had to be estimated brings a warning.

    >>> constants = sk.Constants(smoothness=1.0, strong_convexity=0.1, noise=1.0, distance=10.0)
    >>> problem = sk.Oracle(lambda x, key: x, constants=constants)
    >>> sk.theory.halving_schedule(problem, x0=0.0).length
    60.0
    """
    known = Rule(SGD(), problem).setup(as_start(problem, x0), None).constants

    def constant(name: str) -> float:
        value = float(known.need(name, "halving_schedule"))
        if known.proven(name) is None:
            checks.warn(
                f"halving_schedule estimated {name} as {value:.4g}, so its stages carry no "
                f"guarantee. Give constants=sk.Constants({name}=...)."
            )
        return value

    rho2 = known.proven("example_smoothness")
    found = None if rho2 is None else safe_step_and_noise(problem, float(rho2))
    if found is None:
        # Noise that was only estimated at the start may grow with x, which one example's L bounds.
        name = "smoothness" if known.proven("noise") is not None else "example_smoothness"
        found = 1 / (2 * constant(name)), constant("noise") ** 2
    (step, variance), mu, R = found, constant("strong_convexity"), constant("distance")
    step = step if initial is None else checks.scalar("initial", initial, "finite and above 0")
    if not mu * variance > 0:
        raise ValueError(
            f"halving_schedule needs μ and σ above 0, but they are {mu} and {variance**0.5}. "
            "With no noise, use a constant step."
        )
    first = math.log(max(mu * R**2 / (step * variance), 1)) / (mu * step)
    second = math.log(4) / (mu * step / 2)
    return schedules.StepDecay(step, max(math.ceil(first), 1), second_length=math.ceil(second))
