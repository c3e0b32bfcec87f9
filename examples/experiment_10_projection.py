"""Projected gradient descent on an ℓ1 ball: each step leaves the ball and is projected back."""

import numpy as np

import sgdkit as sk
from examples.common import panels, save

A, b = np.array([[2.0, 0.6], [0.0, 1.2]]), np.array([3.4, 1.9])
problem = sk.LinearModel(A, b, sk.losses.Squared(), constraint=sk.sets.L1Ball(1.0))
method, (ax,) = sk.GradientDescent(0.22), panels(1)

grid = np.stack(np.meshgrid(np.linspace(-1.2, 2, 200), np.linspace(-1.1, 2, 200)), -1)
ax.contour(
    *grid.T.swapaxes(1, 2),
    np.square(grid @ A.T - b).sum(-1) / 2,
    np.geomspace(0.1, 30, 10),
    colors="0.8",
)
ax.fill([1, 0, -1, 0], [0, 1, 0, -1], alpha=0.15)

state = method.init(problem, [-0.3, 0.7])
for k in range(5):
    x, state = state.x, method.step(problem, state)
    outside = x - method.step_size * problem.grad(x)
    ax.plot(*np.c_[x, outside], "C1.-", label=None if k else "gradient step")
    ax.plot(*np.c_[outside, state.x], "C0.--", label=None if k else "projection")
    print(f"step {k + 1}: ‖x‖₁ is {np.abs(outside).sum():.2f} before the projection")
ax.plot(*sk.solve(problem).x, "k*", markersize=10, label="minimiser")
ax.set(aspect="equal", xlabel="x₁", ylabel="x₂")
ax.legend(fontsize="small", loc="lower left")
save("experiment_10")
