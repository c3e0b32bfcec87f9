"""Every set, penalty and method, for the shared suites. A new one needs one line here."""

import cvxpy as cp
import numpy as np
import optax

import sgdkit as sk

S, P = sk.sets, sk.penalties
SHAPE = (3, 3)
_rng = np.random.default_rng(0)
NORMAL, ROWS, STRENGTHS = _rng.normal(size=SHAPE), _rng.normal(size=(4, 9)), _rng.random(SHAPE)
INSIDE = np.full(9, 0.1)
LIMITS, LEVELS = ROWS[:3] @ INSIDE + 0.3, ROWS[3:] @ INSIDE


def flat(u):
    return cp.vec(u, order="C")


# Each set, with its constraints on a 3 × 3 CVXPY variable.
SETS = {
    "simplex": (S.Simplex(2.0), lambda u: [u >= 0, cp.sum(u) == 2]),
    "simplex rows": (S.Simplex(axis=-1), lambda u: [u >= 0, cp.sum(u, axis=1) == 1]),
    "l1": (S.L1Ball(2.0), lambda u: [cp.sum(cp.abs(u)) <= 2]),
    "l1 columns": (S.L1Ball(0.7, axis=0), lambda u: [cp.sum(cp.abs(u), axis=0) <= 0.7]),
    "l2": (S.L2Ball(1.5), lambda u: [cp.norm(flat(u)) <= 1.5]),
    "linf": (S.LinfBall(0.5), lambda u: [cp.abs(u) <= 0.5]),
    "l1 about a center": (
        S.L1Ball(2.0, center=NORMAL),
        lambda u: [cp.sum(cp.abs(u - NORMAL)) <= 2],
    ),
    "l2 about centers": (
        S.L2Ball(0.6, axis=1, center=NORMAL),
        lambda u: [cp.norm(u - NORMAL, axis=1) <= 0.6],
    ),
    "linf about a center": (S.LinfBall(0.5, center=NORMAL), lambda u: [cp.abs(u - NORMAL) <= 0.5]),
    "box": (S.Box(-0.2, 0.6), lambda u: [u >= -0.2, u <= 0.6]),
    "non-negative": (S.NonNegative(), lambda u: [u >= 0]),
    "hyperplane": (S.Hyperplane(NORMAL, 1.0), lambda u: [flat(u) @ NORMAL.ravel() == 1]),
    "halfspace": (S.Halfspace(NORMAL, -1.0), lambda u: [flat(u) @ NORMAL.ravel() <= -1]),
    "affine": (S.Affine(ROWS, ROWS @ INSIDE), lambda u: [ROWS @ flat(u) == ROWS @ INSIDE]),
    "product": (S.Product(S.L2Ball(0.5, axis=0)), lambda u: [cp.norm(u, axis=0) <= 0.5]),
    "capped": (S.CappedSimplex(0.3), lambda u: [u >= 0, u <= 0.3, cp.sum(u) == 1]),
    "polyhedron": (
        S.Polyhedron(ROWS[:3], LIMITS, ROWS[3:], LEVELS),
        lambda u: [ROWS[:3] @ flat(u) <= LIMITS, ROWS[3:] @ flat(u) == LEVELS],
    ),
    "intersection": (
        S.Intersection(S.L2Ball(1.0), S.Box(-0.1, 0.5), S.L1Ball(2.0)),
        lambda u: [cp.norm(flat(u)) <= 1, u >= -0.1, u <= 0.5, cp.sum(cp.abs(u)) <= 2],
    ),
    "box and l1": (
        S.Intersection(S.Box(0.0, 1.0), S.L1Ball(1.5, center=STRENGTHS)),
        lambda u: [u >= 0, u <= 1, cp.sum(cp.abs(u - STRENGTHS)) <= 1.5],
    ),
    "simplex and l2": (
        S.Intersection(S.L2Ball(0.8, center=STRENGTHS / 4), S.Simplex()),
        lambda u: [u >= 0, cp.sum(u) == 1, cp.norm(flat(u - STRENGTHS / 4)) <= 0.8],
    ),
    "nuclear": (S.NuclearBall(2.0), lambda u: [cp.normNuc(u) <= 2]),
    "spectral": (S.SpectralBall(1.0), lambda u: [cp.sigma_max(u) <= 1]),
    "psd": (S.PSDCone(), lambda u: [u == u.T, u >> 0]),
}

# Each penalty, with its value on that variable.
PENALTIES = {
    "l1": (P.L1(0.3), lambda u: 0.3 * cp.sum(cp.abs(u))),
    "l1 weighted": (P.L1(STRENGTHS), lambda u: cp.sum(cp.abs(cp.multiply(STRENGTHS, u)))),
    "l2": (P.SquaredL2(0.7), lambda u: 0.35 * cp.sum_squares(u)),
    "l1 about a center": (
        P.L1(0.3, center=NORMAL / 4),
        lambda u: 0.3 * cp.sum(cp.abs(u - NORMAL / 4)),
    ),
    "l2 about a center": (
        P.SquaredL2(0.7, center=NORMAL),
        lambda u: 0.35 * cp.sum_squares(u - NORMAL),
    ),
    "elastic": (
        P.ElasticNet(0.5, 0.4),
        lambda u: 0.2 * cp.sum(cp.abs(u)) + 0.15 * cp.sum_squares(u),
    ),
    "group rows": (P.GroupL1(0.9, axis=1), lambda u: 0.9 * cp.sum(cp.norm(u, axis=1))),
    "groups": (
        P.GroupL1([0.5, 2.0], groups=[[0, 1, 2, 3], [4, 5, 6, 7, 8]]),
        lambda u: 0.5 * cp.norm(flat(u)[:4]) + 2 * cp.norm(flat(u)[4:]),
    ),
    "l1 with weights": (
        P.L1(2.0, weights=STRENGTHS),
        lambda u: 2 * cp.sum(cp.abs(cp.multiply(STRENGTHS, u))),
    ),
    "sparse groups": (
        P.SparseGroupL1(0.8, 0.25, [0, 0, 1], weights=[1, 2]),
        lambda u: 0.2 * cp.sum(cp.abs(u)) + 0.6 * (cp.norm(flat(u)[:6]) + 2 * cp.norm(flat(u)[6:])),
    ),
    "linf": (P.Linf(0.8), lambda u: 0.8 * cp.max(cp.abs(u))),
    "nuclear": (P.Nuclear(0.6), lambda u: 0.6 * cp.normNuc(u)),
    "total variation": (P.TotalVariation(0.4), lambda u: 0.4 * cp.sum(cp.abs(cp.diff(u, axis=0)))),
    "separable": (P.Separable(P.L1(0.2)), lambda u: 0.2 * cp.sum(cp.abs(u))),
}

_SMOOTH = {"loss": sk.losses.Logistic(), "constraint": S.L2Ball(1.0)}
_SIMPLEX = {"loss": sk.losses.Logistic(), "constraint": S.Simplex()}
_KINKED = {"loss": sk.losses.Hinge(), "penalty": P.SquaredL2(0.1)}

# Each method, with the arguments of a LinearModel that it can solve.
METHODS = {
    "GradientDescent": (sk.GradientDescent(0.2), _SMOOTH),
    "FISTA": (sk.FISTA(0.2), _SMOOTH),
    "Newton": (sk.Newton(0.9), _SMOOTH),
    "FrankWolfe": (sk.FrankWolfe(0.2), _SMOOTH),
    "SGD": (sk.SGD(0.2, 3), _SMOOTH),
    "AcceleratedSGD": (sk.AcceleratedSGD(0.02, 3), _SMOOTH),
    "DualAveraging": (sk.DualAveraging(0.2, 3), _SMOOTH),
    "MirrorDescent": (sk.MirrorDescent(0.2, sk.mirrors.PNorm(1.5), batch_size=3), _SIMPLEX),
    "ExponentiatedGradient": (sk.ExponentiatedGradient(0.2, 3), _SIMPLEX),
    "AdaGrad": (sk.AdaGrad(0.2, 3), _SMOOTH),
    "DoG": (sk.DoG(0.9, 3, diagonal=True), _SMOOTH),
    "Adam": (sk.Adam(0.2, 3), _SMOOTH),
    "AdaGradNorm": (sk.AdaGradNorm(0.2, 3), _SMOOTH),
    "VariableMetric": (sk.VariableMetric(0.2, np.arange(1.0, 6), batch_size=3), _SMOOTH),
    "SVRG": (sk.SVRG(0.2, 3, inner_steps=7), _SMOOTH),
    "SAGA": (sk.SAGA(0.2, 3), _SMOOTH),
    "Bundle": (sk.Bundle(0.5), _KINKED),
    "Optax": (
        sk.Optax(optax.adam, 3, learning_rate=0.2),
        {**_SMOOTH, "constraint": S.LinfBall(0.5)},
    ),
    "LBFGS": (sk.LBFGS(1.0), {"loss": sk.losses.Logistic(), "penalty": P.SquaredL2(0.1)}),
    "WorkingSet": (
        sk.WorkingSet(1.0, size=3),
        {"loss": sk.losses.Logistic(), "penalty": P.L1(0.02)},
    ),
    "InteriorPoint": (sk.InteriorPoint(0.9), _KINKED),
    "SDCA": (sk.SDCA(0.9, 3, shrinking=True), _KINKED),
    "PrimalDual": (sk.PrimalDual(0.9), _KINKED),
}

# The methods that take more than a LinearModel.
GENERAL = [
    name
    for name in METHODS
    if name not in ("LBFGS", "WorkingSet", "InteriorPoint", "SDCA", "PrimalDual")
]
