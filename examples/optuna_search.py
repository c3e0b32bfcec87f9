"""Optuna proposes eight trials at a time, and is told how each did. The rounds compile once."""

import optuna
from scipy.stats import loguniform
from sklearn.datasets import load_digits

import sgdkit as sk
from examples.common import size

A, b = load_digits(return_X_y=True)
loss, penalty = sk.losses.Softmax(), sk.penalties.SquaredL2(1.0)
problem = sk.LinearModel(A[:1400] / 16, b[:1400], loss, True, penalty=penalty)
held_out = sk.LinearModel(A[1400:] / 16, b[1400:], loss, True)
space = {"step_size": loguniform(1e-3, 10), "problem.penalty.strength": loguniform(1e-6, 1)}

optuna.logging.set_verbosity(optuna.logging.WARNING)
study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
search = sk.Search(space, trials=size(64), at_once=8, study=study)
print(sk.sweep(problem, sk.SGD(0.1, 32), search, seeds=2, steps=1000, score=held_out.value))
print(f"The study holds {len(study.trials)} trials, and its best is {study.best_value:.3f}.")
