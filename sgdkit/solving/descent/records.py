"""When a run evaluates its objective."""

import numpy as np

from sgdkit.engine.blocks import GPU_BLOCK

CAPACITY = 128  # tests of a tolerance
_FREE = 2e7  # operations that nobody would notice
_HOST = 4e5  # the host's part in a record, in operations


def for_history(
    steps: int, step_cost: float, value_cost: float, records: int | None, runs: int = 1
) -> np.ndarray:
    """Counts spaced evenly on a log scale, by default as many as cost a tenth of the run."""
    if records is None:
        # A record also cuts a block short, which wastes some steps' worth of work.
        budget = max(0.1 * steps * step_cost, _FREE * min(1, 10 / runs))
        affordable = budget / max(value_cost, 40 * step_cost)
        most = np.clip(0.1 * steps * step_cost / _HOST, 24, 64)
        counts = for_history(steps, step_cost, value_cost, int(np.clip(affordable, 1, most)))
        # A GPU takes whole blocks without waiting.
        whole = np.where(counts > 2 * GPU_BLOCK, counts - counts % GPU_BLOCK, counts)
        return np.union1d(whole[:-1], steps)
    records = min(records, steps)
    first = min(max(1.0, value_cost / step_cost), steps / records)
    ideal = (
        np.geomspace(first, steps, records)
        if records > 2
        else steps / 2.0 ** np.arange(records)[::-1]
    )
    record_steps, previous = [], 0
    for index, count in enumerate(ideal):
        previous = min(max(round(count), previous + 1), steps - (records - 1 - index))
        record_steps.append(previous)
    return np.array([*record_steps[:-1], steps], np.int64)


def for_tolerance(steps: int, spacing: int) -> np.ndarray:
    """Multiples of `spacing`, each about a tenth later than the last: a run overshoots little."""
    spacing = min(spacing, steps)
    growth = max(1.1, (steps / spacing) ** (1 / (CAPACITY - 12)))
    record_steps = [1]
    while record_steps[-1] * spacing < steps:
        record_steps.append(max(record_steps[-1] + 1, round(record_steps[-1] * growth)))
    return np.array(
        [*(count * spacing for count in record_steps[:-1][: CAPACITY - 1]), steps],
        np.int64,
    )
