"""Sweeps of real training steps, beside the three that users write by hand.

Each contender has a fresh process. Its first call is timed there, and then the warm calls take
turns. A peer that is far behind after its first call takes no further turns.
"""

import contextlib
import multiprocessing
import statistics
import time
from typing import NamedTuple

import jax

import sgdkit as sk
from bench import contenders, workloads
from bench.contenders import BY_HAND, OURS
from bench.timing import duration, once

HEADER = (
    "| Step | sgdkit | Python loop | `scan` | `vmap` | Speed-up | Target "
    "| First call | Quickest by hand | Speed-up |\n" + "|---" * 10 + "|"
)
TURNS, BEHIND = 5, 1.6


class Cells(NamedTuple):
    cells: list

    def markdown(self):
        return "| " + " | ".join(self.cells) + " |"


def speed_up(ratio, target):
    return f"{ratio:.2f}×" + " **missed**" * (ratio < 0.95 * target)


def serve(name, who, pipe):
    work = workloads.ALL[name]()
    jax.block_until_ready(contenders.draws_for(work))  # This also starts the compiler.
    sk.sweep, sk.Optax  # noqa: B018  # A first call is timed after the imports.
    pipe.send(None)
    preparing, call = once(lambda: (OURS | BY_HAND)[who](work))
    running, logs = once(call)
    pipe.send((preparing + running, running, logs))
    while pipe.recv():
        pipe.send(once(call)[0])


def race_in_processes(name, names):
    """Return the first calls, the warm calls and the logs. A peer that took too long has none."""
    context, pipes, firsts, warm, logs = multiprocessing.get_context("spawn"), {}, {}, {}, {}
    with contextlib.ExitStack() as stack:
        for who in names:
            pipes[who], theirs = context.Pipe()
            (child := context.Process(target=serve, args=(name, who, theirs))).start()
            theirs.close()
            stack.callback(child.kill)
            pipes[who].recv()
            if pipes[who].poll(None if who in OURS or who == "loop" else 3 * max(firsts.values())):
                firsts[who], warm[who], logs[who] = pipes[who].recv()
            else:
                child.kill()
        best = min(warm[who] for who in warm if who in BY_HAND)
        samples = {who: [] for who in warm if who in OURS or warm[who] < BEHIND * best}
        for _ in range(TURNS):
            for who, own in samples.items():
                time.sleep(0.05)
                pipes[who].send(True)
                own.append(pipes[who].recv())
    return firsts, warm | {who: statistics.median(own) for who, own in samples.items()}, logs


def table(named, target):
    ratios = []
    for name, make in named.items():
        work = make()
        ours = [who for who in OURS if who == "sweep_loop" or work.as_training]
        firsts, warm, logs = race_in_processes(name, [*ours, *BY_HAND])
        peers = [who for who in BY_HAND if who in warm]
        best, first = (min(times[who] for who in peers) for times in (warm, firsts))
        for who in ours:
            for peer in peers:
                contenders.assert_agree(logs[who], logs[peer])
            ratios.append((best / warm[who], first / firsts[who]))
            yield Cells(
                [
                    name if who == "sweep_loop" else "… by `sweep`",
                    *(duration(warm[own]) if own in warm else "stopped" for own in (who, *BY_HAND)),
                    speed_up(ratios[-1][0], work.target if target else 0.9),
                    f"{work.target if target else 0.9:g}×",
                    *map(duration, (firsts[who], first)),
                    speed_up(ratios[-1][1], bool(target)),
                ]
            )
    means = [statistics.geometric_mean(own) for own in zip(*ratios, strict=True)]
    goal = f"{target:g}×" if target else ""
    yield Cells(
        ["Geometric mean", *[""] * 4, speed_up(means[0], target), goal, "", "", f"{means[1]:.2f}×"]
    )


def usual():
    return table(workloads.USUAL, 1.25)


def further():
    return table(workloads.FURTHER, 0)
