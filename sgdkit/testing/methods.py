"""Checks of methods."""

import jax
import numpy as np
from jax import Array

from sgdkit.core import random, tree
from sgdkit.core.packing import pack
from sgdkit.core.tree import Tree
from sgdkit.engine.experiment import Experiment, Group
from sgdkit.engine.loop import Loop
from sgdkit.methods import base
from sgdkit.methods.state import State
from sgdkit.problems.base import Problem, Traits, as_start, check_problem
from sgdkit.problems.geometry import Geometry
from sgdkit.solving import request
from sgdkit.solving.descent.outcome import split
from sgdkit.solving.descent.program import descent
from sgdkit.solving.descent.state import Start
from sgdkit.solving.solve import solve
from sgdkit.solving.sweep import sweep
from sgdkit.testing.probes import Probe


def check_method(
    method: base.Method, problem: Problem, x0: Tree = None, *, steps: int = 21
) -> None:
    """Check that the method is a pure update rule that makes progress on this problem.

    Its state must keep its shapes and dtypes, and its iterate stay in the set. It must run
    under `jit` and `grad`. A resumed run, one inside a sweep, and one in the loops that a GPU
    uses must each equal a plain one.

    >>> sk.testing.check_method(sk.GradientDescent(0.1), sk.Objective(jnp.square), 1.0)
    """
    check_problem(problem)
    base.check_method(method)
    start = as_start(problem, x0)
    probe = Probe(method, tree.dtype(start), 0)

    def first_step(x: Tree) -> tuple[State, State]:
        state = method.init(problem, x, steps)
        return state, method.step(
            problem, state, problem.sample(jax.random.key(0), method.batch_size)
        )

    def value(floats: list) -> Array:
        return solve(problem, method, x0=tree.with_floats(start, floats), steps=steps).value

    with probe.trying("a step fails under jit; use jnp.where in place of `if`"):
        before, after = jax.eval_shape(first_step, start)
    probe.same_layout(after, before, "update changes the state's structure, shapes or dtypes")
    if problem.has_exact_gradient and Traits.of(problem).smooth:
        with probe.trying("a run fails under grad"):
            jax.eval_shape(jax.grad(value), tree.floats(start))

    whole = solve(problem, method, x0=x0, steps=steps, seed=1)
    probe.require(np.isfinite(whole.value), f"the run diverges within {steps} steps")
    feasible = jax.jit(lambda x: Geometry.of(problem).contains(x))(pack(whole.state.x))
    probe.require(feasible, "the iterate leaves the set; end update with problem.prox")
    first = jax.jit(lambda x: problem.value(problem.project(x)))(start)
    probe.require(whole.value < first, f"{steps} steps do not lower the objective")

    if method.step_size is not None:  # A default step may depend on the number of steps.
        part = solve(problem, method, x0=x0, steps=steps // 3, seed=1)
        rest = solve(problem, method, steps=steps - steps // 3, state=part.state)
        probe.equal(pack(rest.x), pack(whole.x), "a resumed run differs from an unbroken one")
    with probe.trying("a step fails under vmap"):
        runs = sweep(problem, method, seeds=2, x0=x0, steps=steps)
    probe.equal(pack(runs[1].x), pack(whole.x), "a run inside a sweep differs from a plain one")
    with probe.trying("a step fails in a GPU's loops"):
        in_blocks = _as_on_a_gpu(problem, method, x0, steps)
    probe.equal(in_blocks, pack(whole.x), "a run in a GPU's loops differs from a plain one")


def _as_on_a_gpu(problem: Problem, method: base.Method, x0: Tree, steps: int) -> Tree:
    x0, template = request.starting_point(problem, x0)
    program = descent(
        *request.in_dtype(problem, request.for_shards(problem, method), tree.dtype(template))
    )
    start, seed_bits = Start(x0, np.asarray(steps, tree.dtype(template))), random.seed_bits(1)[None]
    experiment = Experiment([Group(program)], seed_bits, np.array([steps]), start, gpu_forms=True)
    return split(experiment, Loop(experiment).run().answers[0])[0]
