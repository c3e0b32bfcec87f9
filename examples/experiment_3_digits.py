"""Multiclass hinge on handwritten digits: per pass over the data, SGD against full subgradients."""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics import ConfusionMatrixDisplay
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import train_test_split

import sgdkit as sk
from examples.common import panels, save, size

images, labels = load_digits(return_X_y=True)
train, test, b, answers = train_test_split(images / 16, labels, random_state=0)
centres = np.random.default_rng(0).permutation(train)[:300]
features = {"pixels": lambda A: A, "Gaussian kernel": lambda A: rbf_kernel(A, centres, 0.3)}
falling, axes = sk.schedules.InverseSqrt(), panels(3)
methods = {"SGD": sk.SGD(falling), "full subgradient": sk.SGD(falling, "full")}

for ax, (name, lift) in zip(axes, features.items(), strict=False):
    problem = sk.LinearModel(
        lift(train), b, sk.losses.MulticlassHinge(), constraint=sk.sets.L2Ball(40.0)
    )
    result = sk.compare(problem, methods, passes=size(40), seeds=1, test_seeds=4)
    sk.plot.comparison(result, ax, bounds=False).set_title(f"scikit-learn's digits: {name}")
    guesses = problem.predict(result["SGD"].best.x, lift(test))
    print(f"{name}: held-out accuracy {np.mean(guesses == answers):.1%}\n{result}")
ConfusionMatrixDisplay.from_predictions(answers, guesses, ax=axes[2], colorbar=False)
save("experiment_3")
