"""The examples in the docs of the first release, by page. They must keep running unchanged."""

PAGES = {
    "README": """
import numpy as np
import sgdkit as sk

A = np.random.default_rng(0).normal(size=(500, 20))
problem = sk.LinearModel(A, A[:, 0] > 0, sk.losses.Logistic(), constraint=sk.sets.L1Ball(5.0))
print(sk.solve(problem))  # picks a method, and stops on a certificate

rates = np.geomspace(0.01, 100, 32)
runs = sk.sweep(problem, sk.SGD(batch_size=32), {"step_size": rates}, seeds=8, steps=1000)
print(runs.best_params, runs.best.value)  # the best of 256 runs
""",
    "coming-from": """
from sklearn.datasets import load_iris

import sgdkit as sk
from sgdkit.estimators import LinearClassifier

X, y = load_iris(return_X_y=True)
model = LinearClassifier(sk.losses.Logistic(), sk.penalties.SquaredL2(0.01)).fit(X, y)
print(model.score(X, y), model.gap_)
""",
    "contributing": """
import jax.numpy as jnp
import sgdkit as sk
from sgdkit.core import tree
from sgdkit.methods.base import Stochastic, descend


class SignSGD(Stochastic):
    def _step(self, problem, state, batch):
        g, rate = self._gradient_and_rate(problem, state, batch)
        x = descend(problem, state.x, rate, tree.map(jnp.sign, g))
        return state._replace(point=x, step_size=rate)


class NonPositive(sk.sets.Set):
    def _project(self, x, metric):
        return tree.map(lambda leaf: jnp.minimum(leaf, 0), x)

    def _contains(self, x, tol):
        return tree.all(lambda leaf: leaf <= 0, x)


problem = sk.Objective(jnp.sum, constraint=NonPositive())
assert sk.solve(problem, SignSGD(1.0), x0=5.0, steps=3, output="last").x == -3
""",
    "geometry": """
import jax.numpy as jnp
import sgdkit as sk

x = jnp.array([[3.0, 1.0], [0.0, 0.5]])
rows = sk.sets.Simplex(axis=-1)
assert rows.contains(rows.project(x))
sparse_and_positive = sk.penalties.L1(1.0).prox(x, 0.5, sk.sets.NonNegative())
""",
    "guarantees": """
import numpy as np
import sgdkit as sk

A = np.random.default_rng(0).normal(size=(100, 5))
problem = sk.LinearModel(A, A[:, 0] > 0, sk.losses.Hinge(), constraint=sk.sets.L2Ball(2.0))
bound = sk.theory.guarantee(problem, sk.SGD(), steps=10_000)
print(bound, sk.theory.steps_needed(problem, sk.SGD(), target=0.01))

instance = sk.theory.assouad(steps=200, dimension=8)
assert instance.risk(sk.SGD()) > instance.lower_bound
""",
    "methods": """
import numpy as np
import sgdkit as sk

A = np.random.default_rng(0).normal(size=(200, 3)) * [0.01, 1, 100]
problem = sk.LinearModel(
    A, A[:, 1] > 0, sk.losses.Logistic(), True, penalty=sk.penalties.SquaredL2(0.1)
)
solution = sk.solve(problem)
assert solution.status == sk.Status.CONVERGED
""",
    "online-and-programming": """
import jax
import jax.numpy as jnp
import sgdkit as sk


def adversary(x):
    return jax.nn.one_hot(x.argmax(), 3)


setting = {"x0": jnp.ones(3), "constraint": sk.sets.Simplex()}
result = sk.online.play(sk.ExponentiatedGradient(0.05), jnp.dot, adversary, rounds=500, **setting)
assert result.regret < result.bound

learner = sk.online.Learner(sk.ExponentiatedGradient(0.05), jnp.dot, **setting)
learner = learner.update(jnp.array([1.0, 0.0, 0.0]))

def cheapest(omega):
    G = -jnp.stack([omega, jnp.ones(2)], axis=1)
    return sk.programming.linear_program(jnp.ones(2), G, jnp.array([-10.0, -5.0]))


solutions = jax.vmap(cheapest)(jnp.array([[3.0, 0.7], [1.0, 0.4]]))
print(solutions.value, solutions.status, solutions.primal_residual)
""",
    "own-loop": """
import jax
import jax.numpy as jnp
import optax
import sgdkit as sk

data = jnp.array([[1.0, 0.0], [0.0, 3.0]])
problem = sk.FiniteSum(lambda x, row: jnp.sum((x - row) ** 2), data, constraint=sk.sets.Simplex())
method = sk.AdaGrad(0.1, batch_size=2)


def step(state, key):
    return method.step(problem, state, problem.sample(key, method.batch_size)), None


keys = jax.random.split(jax.random.key(0), 100)
state, _ = jax.lax.scan(step, method.init(problem, jnp.zeros(2)), keys)
print(state.x)

optimizer = optax.chain(
    optax.adam(0.01), sk.transforms.project(sk.sets.L2Ball(1.0)), sk.transforms.average()
)
params = jnp.ones(2)
opt_state = optimizer.init(params)
updates, opt_state = optimizer.update(jnp.ones(2), opt_state, params)
params, mean = optax.apply_updates(params, updates), sk.transforms.get_average(opt_state)

def coefficient(strength):
    penalty = sk.penalties.SquaredL2(strength)
    return sk.solve(sk.LinearModel([[1.0]], [1.0], sk.losses.Squared(), penalty=penalty)).x[0]


assert abs(jax.jit(jax.grad(coefficient))(1.0) + 0.25) < 1e-4
""",
    "scaling": """
import jax
import numpy as np
import sgdkit as sk

A = np.random.default_rng(0).normal(size=(1000, 8))
b, mesh = A[:, 0] > 0, jax.make_mesh((jax.device_count(),), ("devices",))
problem = sk.LinearModel(A, b, sk.losses.Logistic(), mesh=mesh)
solution = sk.solve(problem, sk.SGD(0.1, batch_size=64), steps=100)

import tempfile

directory = tempfile.mkdtemp()
np.save(f"{directory}/A.npy", A)
on_disk = np.load(f"{directory}/A.npy", mmap_mode="r"), b
solution = sk.solve_stream(sk.losses.Logistic(), on_disk, sk.SGD(0.1, batch_size=32), epochs=2)

solution = sk.solve(problem, sk.SGD(0.1, batch_size=64), steps=100, checkpoint=f"{directory}/run")
""",
    "sweeps": """
import numpy as np
import sgdkit as sk

A = np.random.default_rng(0).normal(size=(300, 10))
b = A[:, 0] + A[:, 1] > 0
problem = sk.LinearModel(A[:200], b[:200], sk.losses.Logistic(), penalty=sk.penalties.L1(0.01))
validation = sk.LinearModel(A[200:], b[200:], sk.losses.Logistic())

runs = sk.sweep(
    problem,
    sk.SGD(sk.schedules.InverseSqrt(), batch_size=16),
    {"step_size.initial": [0.1, 1, 10], "problem.penalty.strength": [0.001, 0.1]},
    seeds=4,
    steps=500,
    score=validation.value,
)
assert runs.value.shape == (3, 2, 4)
print(runs.best_params, runs.to_frame().head())
sk.plot.sensitivity(runs)
sk.plot.convergence(runs)

path = sk.path(problem, values=10)
sk.plot.path(path)
""",
}
