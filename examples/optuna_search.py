"""Optuna proposes eight trials at a time, and one sweep runs them. It compiles once."""

import optuna
from sklearn.datasets import load_digits

import sgdkit as sk
from examples.common import size

A, b = load_digits(return_X_y=True)
loss, penalty = sk.losses.Softmax(), sk.penalties.SquaredL2(1.0)
problem = sk.LinearModel(A[:1400] / 16, b[:1400], loss, True, penalty=penalty)
held_out = sk.LinearModel(A[1400:] / 16, b[1400:], loss, True)
space = {
    "step_size": optuna.distributions.FloatDistribution(1e-3, 10, log=True),
    "problem.penalty.strength": optuna.distributions.FloatDistribution(1e-6, 1, log=True),
}

optuna.logging.set_verbosity(optuna.logging.WARNING)
study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0, constant_liar=True))
for _ in range(size(8)):
    trials = [study.ask(space) for _ in range(8)]
    points = [trial.params for trial in trials]
    runs = sk.sweep(problem, sk.SGD(0.1, 32), points, seeds=2, steps=1000, score=held_out.value)
    for trial, scores in zip(trials, runs.score, strict=True):
        study.tell(trial, float(scores.mean()))
print(f"held-out loss {study.best_value:.3f} at {study.best_params}")
