"""Waits and kernels as XLA compiles for an H100, beside optax. They are counts, not timings."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

import sgdkit as sk
from bench import data, gpu_memory
from bench.compilers import compile_for, launches, loops
from tests.accelerators.imitation import counting_waits

WHERE = "compiling for an H100"
HEADER = "| Count | sgdkit | By hand | Target |\n|---|---|---|---|"
STEPS, BLOCK, UNROLLED = 4000, 64, 4
SETS = {
    "no set": (None, lambda x: x),
    "ℓ1 ball": (sk.sets.L1Ball(40.0), lambda x: optax.projections.projection_l1_ball(x, 40.0)),
    "simplex": (sk.sets.Simplex(), optax.projections.projection_simplex),
}


class Count(NamedTuple):
    what: str
    ours: float
    theirs: float | None
    most: float | None

    def markdown(self):
        target = "" if self.most is None else f"at most {self.most:.3g}"
        missed = " **missed**" * (self.most is not None and self.ours > self.most)
        theirs = "" if self.theirs is None else f"{self.theirs:.3g}"
        return f"| {self.what} | {self.ours:.3g} | {theirs} | {target}{missed} |"


def ours(constraint, A, b, rates, output="last", kind=sk.SGD):
    problem = sk.LinearModel(A, b, sk.losses.Logistic(), constraint=constraint)
    method, grid = kind(batch_size=32), {"step_size": rates}
    return sk.sweep(problem, method, grid, seeds=8, steps=STEPS, output=output).value


def own_step(A, b, rates, records=None):
    def step(x, batch, key, hp):
        slope = jax.grad(lambda x: jax.nn.softplus(-batch[1] * (batch[0] @ x)).mean())(x)
        return x - hp["rate"] * slope, {}

    def init(key, hp):
        return jnp.zeros(A.shape[1])

    options = {"data": (A, b), "batch_size": 32, "seeds": 8, "steps": STEPS, "records": records}
    return sk.sweep_loop(init, step, {"rate": rates}, score=lambda x, hp: x @ x, **options).score


def theirs(project, A, b, rates):
    def loss(x, rows):
        return jax.nn.softplus(-b[rows] * (A[rows] @ x)).mean()

    def run(rate, batches):
        optimizer, x = optax.sgd(rate), jnp.zeros(A.shape[1])

        def step(x, rows):
            updates, _ = optimizer.update(jax.grad(loss)(x, rows), optimizer.init(x))
            return project(optax.apply_updates(x, updates)), None

        return jax.lax.scan(step, x, batches)[0]

    batches = jax.random.randint(jax.random.key(0), (8, STEPS, 32), 0, len(b))
    return jax.vmap(jax.vmap(run, (0, None)), (None, 0))(rates, batches)


def sweep_inputs():
    return *data.gaussian(5000, 784), jnp.geomspace(1e-3, 0.1, 32)


def step_kernels(program):
    every = loops(compile_for("cuda", program, *sweep_inputs())).walk()
    blocks = (loop for loop in every if loop.trips in (BLOCK, BLOCK // UNROLLED))
    block = max(blocks, key=lambda loop: loop.kernels)
    return block.kernels * block.trips / BLOCK


def sweep_kernels(name, **options):
    """In a step, of sgdkit and of optax."""
    constraint, project = SETS[name]
    peer = loops(compile_for("cuda", functools.partial(theirs, project), *sweep_inputs()))
    return step_kernels(functools.partial(ours, constraint, **options)), peer.with_trips(
        STEPS
    ).kernels


def adagrad_kernels():
    return step_kernels(functools.partial(ours, sk.sets.L2Ball(5.0), kind=sk.AdaGrad))


def launches_per_step():
    """Those of the unrolled loop, which has the most kernels. By hand there is one loop."""
    programs = functools.partial(ours, None), functools.partial(theirs, SETS["no set"][1])
    mine, peer = (max(launches(program, *sweep_inputs()))[1] for program in programs)
    return mine / UNROLLED, peer


def network_counts(by=gpu_memory.by_sweep):
    """The megabytes moved in a step of 128 runs, and held at the peak; by sgdkit and by hand."""
    _, step, others = by(32)
    peer = gpu_memory.by_hand()
    moved = [
        max(loop.moved for loop in loops(own).walk() if loop.trips != 1) / 1e6
        for own in (step, peer)
    ]
    peaks = max(map(gpu_memory.peak_bytes, [step, *others])), gpu_memory.peak_bytes(peer)
    return moved, [peak / 1e6 for peak in peaks]


def waits_per_step(name):
    return waits_in(functools.partial(ours, SETS[name][0]))


def waits_in(program):
    """From running the GPU's form on the CPU. One step size has the same waits as 32."""
    A, b, rates = sweep_inputs()
    with counting_waits() as waits:
        jax.block_until_ready(jax.jit(program)(A, b, rates[:1]))
        jax.effects_barrier()
    return len(waits) / STEPS


def projection_loops(name, shape):
    """One pass of a user's own loop that projects each row, by sgdkit and by optax."""
    constraint, project = SETS[name]

    def own_loop(project, x):
        project = jax.vmap(project) if len(shape) == 2 else project
        return jax.lax.scan(lambda x, _: (project(1.5 * x + 1), None), x, length=100)[0]

    programs = (functools.partial(own_loop, one) for one in (constraint.project, project))
    return [loops(compile_for("cuda", one, jnp.zeros(shape))).with_trips(100) for one in programs]


def rows():
    for name in SETS:
        yield Count(f"Waits for each step of a sweep, {name}", waits_per_step(name), 0, 0.05)
        most = {"no set": 4, "ℓ1 ball": 8}.get(name)
        yield Count(f"Kernels for each step, {name}", *sweep_kernels(name), most)
    yield Count(
        "… no set, with a mean that optax does not keep",
        *sweep_kernels("no set", output="mean"),
        None,
    )
    yield Count("… AdaGrad in an ℓ2 ball", adagrad_kernels(), None, 30)
    yield Count("Launches for each step, no set", *launches_per_step(), 0.25)
    yield Count("Waits for each step of `sweep_loop`", waits_in(own_step), 0, 0.05)
    often = functools.partial(own_step, records=1000)
    yield Count("… with 1,000 records", waits_in(often), 0, 0.05)
    yield Count("Kernels for each step of `sweep_loop`", step_kernels(own_step), None, 4)
    for name, by in ("sweep", gpu_memory.by_sweep), ("sweep_loop", gpu_memory.by_sweep_loop):
        moved, peak = network_counts(by)
        yield Count(f"MB moved in a step of 128 MLPs with Adam, `{name}`", *moved, 1.05 * moved[1])
        yield Count("… MB at the peak", *peak, 1.3 * peak[1])
        largest = gpu_memory.largest_tile(by, score=gpu_memory.held_out_score)
        yield Count("… GB for the largest tile, with a held-out score", largest / 1e9, None, 64)
    largest = gpu_memory.largest_tile(optimizer=optax.lbfgs)
    yield Count("GB for the largest tile, with `optax.lbfgs`", largest / 1e9, None, 64)
    for name in "simplex", "ℓ1 ball":
        for shape in (10**6,), (256, 3000), (4096, 100):
            (mine, peer), size = projection_loops(name, shape), " × ".join(f"{n:,}" for n in shape)
            what = f"Kernels to project on the {name}, {size}"
            assert mine.waits == 0
            yield Count(what, mine.kernels, peer.kernels, peer.kernels)
