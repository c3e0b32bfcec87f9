"""Multiclass hinge on digits: per pass over the data, SGD against full subgradients."""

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
features = {
    "pixels": lambda rows: rows,
    "Gaussian kernel": lambda rows: rbf_kernel(rows, centres, 0.3),
}
axes, passes, scales = panels(3), size(100), np.array([0.01, 0.1, 1, 10, 100])

for ax, (name, lift) in zip(axes, features.items(), strict=False):
    loss, ball = sk.losses.MulticlassHinge(), sk.sets.L2Ball(40.0)
    problem = sk.LinearModel(lift(train), b, loss, constraint=ball)
    initial = 40 / problem.constants.lipschitz
    schedule, grid = sk.schedules.InverseSqrt(initial), {"step_size.initial": initial * scales}
    sgd = sk.solve(problem, sk.SGD(schedule), steps=passes * len(b), records=40)
    full = sk.sweep(
        problem, sk.SGD(schedule, "full"), grid, steps=passes, output="best", records=40
    )
    ax.loglog(sgd.history.steps / len(b), sgd.history.value, "k", label="SGD")
    for scale, values in zip(scales, full.history.value[:, 0], strict=True):
        ax.loglog(full.history.steps, values, label=f"full, step × {scale:g}")
    ax.set(title=name, xlabel="passes", ylabel="value")
    guesses = problem.predict(sgd.x, lift(test))
    print(
        f"{name}: SGD {sgd.value:.3g}, best full {full.best.value:.3g}, "
        f"accuracy {np.mean(guesses == answers):.1%}"
    )
axes[0].legend(fontsize="small")
ConfusionMatrixDisplay.from_predictions(answers, guesses, ax=axes[2], colorbar=False)
save("experiment_3")
