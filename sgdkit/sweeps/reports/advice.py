"""What a report suggests doing next, beyond the warnings of the printout."""

from collections.abc import Iterator

import numpy as np

from sgdkit.sweeps.printing import Printout, shown
from sgdkit.sweeps.ranking import typical
from sgdkit.sweeps.scales import Column

_MANY = 0.25  # of the runs


def advice(printout: Printout, shares: dict[str, float]) -> Iterator[str]:
    yield from _on_divergence(printout)
    if not printout.has_winner:
        return
    yield from _on_length(printout)
    if len(printout.order) > 1 and len(printout.runs.seeds) == 1 and not printout.finalists:
        yield (
            "Each setting ran on one seed, so the winner may only have been lucky. Run the best "
            "few again with more seeds."
        )
    varied = [key for key in shares if len(Column.of(printout.grid, key).levels) > 1]
    if (idle := [key for key in varied if shares[key] < 0.01]) and sum(shares.values()) > 0.7:
        yield f"Over the values that were tried, {_listed(idle)} made little difference alone."


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _on_divergence(printout: Printout) -> Iterator[str]:
    lost = printout.standings.lost
    if lost.all():
        yield (
            "Warning: every run diverged, so no setting wins. Try much smaller rates, and check "
            "the step and the score for NaN."
        )
    elif lost.mean() >= _MANY:
        yield f"Warning: {lost.mean():.0%} of the runs diverged.{_where(printout, lost.mean(1))}"


def _where(printout: Printout, lost: np.ndarray) -> str:
    """Name the range of one key that holds the most divergences and no run that finished."""
    found = []
    for key in printout.grid.values:
        column = Column.of(printout.grid, key)
        sound = column.level_of[lost < 1]
        if column.is_ordered:
            sides = {"above": (sound.max(), np.greater), "below": (sound.min(), np.less)}
            found += [
                (
                    is_beyond(column.level_of, edge).sum(),
                    f"{key} {side} {shown(column.levels[edge])}",
                )
                for side, (edge, is_beyond) in sides.items()
            ]
        elif never := np.setdiff1d(column.level_of, sound).tolist():
            names = " or ".join(shown(column.levels[i]) for i in never[:5])
            found.append((np.isin(column.level_of, never[:5]).sum(), f"{key} {names}"))
    count, where = max(found, default=(0, ""))
    return f" All those with {where} did." if count >= lost.sum() / 2 else ""


def _on_length(printout: Printout) -> Iterator[str]:
    """Say so if the last quarter of the winner's run still brought much of its gain."""
    runs, name = printout.runs, printout.score_name.removeprefix("best ")
    table = runs.history.value if name == "value" else (runs.metrics or {}).get(name)
    if table is None:
        return
    table = np.asarray(table, float).reshape(len(printout.order), len(runs.seeds), -1)
    curve = typical(runs, table[printout.order[0]]) * (-1 if runs.maximize else 1)
    steps, curve = np.asarray(runs.history.steps)[np.isfinite(curve)], curve[np.isfinite(curve)]
    if len(curve) < 4:
        return
    late = curve[min(np.searchsorted(steps, 0.75 * steps[-1], "right") - 1, len(curve) - 2) :]
    gain, noise = late[0] - late[-1], np.abs(np.diff(curve[len(curve) // 2 :], 2))
    is_large = gain > 0.1 * min(abs(late[-1]), (curve[0] - curve[-1]) / 2) > 0
    if is_large and gain > (2 * np.median(noise) if len(noise) else 0):
        verb = "rising" if runs.maximize else "falling"
        yield (
            f"Warning: the winner's {name} was still {verb} at the end. Longer runs should do "
            "better, and may favour other settings."
        )
