"""Convex losses of a prediction z and a target b, for `sk.LinearModel` or for your own model."""

from sgdkit.losses.base import Loss
from sgdkit.losses.classification import Hinge, Logistic, MulticlassHinge, Softmax, SquaredHinge
from sgdkit.losses.regression import Absolute, Huber, Poisson, Quantile, Squared

__all__ = [
    "Absolute",
    "Hinge",
    "Huber",
    "Logistic",
    "Loss",
    "MulticlassHinge",
    "Poisson",
    "Quantile",
    "Softmax",
    "Squared",
    "SquaredHinge",
]
