"""LoRA on a pretrained encoder: the peak memory of a whole process, beside `vmap` by hand."""

import resource

from bench.timing import Row, agree, duration, in_child, once

RATES, SEEDS, STEPS = [1e-3, 4e-3, 1.6e-2], 2, 4


def peak(who):
    """Return the peak in MB, the seconds of the first call, and each run's mean loss."""
    import jax
    import numpy as np

    import sgdkit as sk
    from examples import lora, minilm

    weights, hp = minilm.weights_of(minilm.NAME), {"rank": 8}
    rows = lora.reviews(minilm.NAME, "training_data", STEPS * lora.BATCH)
    batches = jax.tree.map(lambda own: own.reshape(STEPS, lora.BATCH, *own.shape[1:]), rows)

    def closed_over(state, batch, key, hp):
        (_, state), logs = lora.step((weights, state), batch, key, hp)
        return state, logs

    def swept(init, step):
        data = [*zip(*batches, strict=True)]
        runs = sk.sweep_loop(
            init,
            step,
            {"rate": RATES},
            base=hp | {"rate": 0.0},
            data=data,
            seeds=SEEDS,
            steps=STEPS,
            records=1,
        )
        return runs.value

    def by_hand():
        def run(weights, rate, key):
            def step(state, batch):
                (_, state), logs = lora.step((weights, state), batch, None, {"rate": rate})
                return state, logs["loss"]

            return jax.lax.scan(step, lora.start(key, hp | {"rate": rate}), batches)

        nested = jax.jit(jax.vmap(jax.vmap(run, (None, None, 0)), (None, 0, None)))
        keys = jax.vmap(jax.random.key)(np.arange(SEEDS))
        return nested(weights, np.float32(RATES), keys)[1].mean(-1)

    seconds, losses = once(
        {
            "in the state": lambda: swept(lambda *args: (weights, lora.start(*args)), lora.step),
            "closed over": lambda: swept(lora.start, closed_over),
            "by hand": by_hand,
        }[who]
    )
    most = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return most, seconds, np.asarray(losses).tolist()


def rows():
    theirs, their_seconds, expected = in_child("fine_tuning.peak", "by hand")
    for who in "in the state", "closed over":
        ours, seconds, losses = in_child("fine_tuning.peak", who)
        agree(losses, expected, 1e-3, 1e-3)
        first = f"{duration(seconds)}; {duration(their_seconds)}"
        work = f"Peak memory, with the weights {who}"
        yield Row(
            work, f"{ours:,.0f} MB", f"`vmap` {theirs:,.0f} MB", theirs / ours, 1 / 1.3, first
        )
