"""How good a run provably is, how many steps it needs, and whether any method could do better."""

from sgdkit.theory.generalisation import sampling_error
from sgdkit.theory.guarantees import Guarantee, guarantee, steps_needed
from sgdkit.theory.halving import halving_schedule
from sgdkit.theory.instances import (
    HardInstance,
    assouad,
    le_cam,
    nesterov_max,
    nesterov_quadratic,
    noisy_quadratic,
    sparse_gradients,
)
from sgdkit.theory.least_squares import StreamingLeastSquares
from sgdkit.theory.setting import NoGuarantee

__all__ = [
    "Guarantee",
    "HardInstance",
    "NoGuarantee",
    "StreamingLeastSquares",
    "assouad",
    "guarantee",
    "halving_schedule",
    "le_cam",
    "nesterov_max",
    "nesterov_quadratic",
    "noisy_quadratic",
    "sampling_error",
    "sparse_gradients",
    "steps_needed",
]
