"""Convex losses of a prediction z and a target b, for `sk.LinearModel` or for your own model."""

from sgdkit.losses.base import Loss
from sgdkit.losses.classification import Hinge, Logistic, MulticlassHinge, Softmax, SquaredHinge
from sgdkit.losses.families import Binomial, Gamma, NegativeBinomial, Poisson, Tweedie
from sgdkit.losses.regression import Absolute, Huber, Quantile, Squared

__all__ = [
    "Absolute",
    "Binomial",
    "Gamma",
    "Hinge",
    "Huber",
    "Logistic",
    "Loss",
    "MulticlassHinge",
    "NegativeBinomial",
    "Poisson",
    "Quantile",
    "Softmax",
    "Squared",
    "SquaredHinge",
    "Tweedie",
]
