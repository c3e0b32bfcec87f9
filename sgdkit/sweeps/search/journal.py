"""What a search has decided so far. It is a JSON file beside the checkpoints of its rounds.

A resumed search repeats these decisions, so it does not depend on the proposer's arithmetic.
"""

import json
import os
import uuid
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sgdkit.core import checks
from sgdkit.sweeps.search.space import Listed, Space

FORMAT = 1
_SHARES = np.array([0.1, 0.5, 0.9])


class Journal:
    """With no directory it is kept only in memory.

    Attributes:
        name: It is drawn at random when the search begins.
        rounds: The trials of each round.
        finalists: The entries that were confirmed, by the folder of their checkpoints.
    """

    def __init__(self, directory: Any, space: Space, seed: int) -> None:
        # The rounds' own checkpoints compare the values that a list holds.
        keys = [
            [key, [len(axis.options)] if isinstance(axis, Listed) else axis.codes(_SHARES)]
            for key, axis in space.axes.items()
        ]
        self._search = {"keys": [[k, [f"{v:.6g}" for v in own]] for k, own in keys], "seed": seed}
        self.name, self.rounds = uuid.uuid4().hex[:8], list[list[tuple]]()
        self.finalists: dict[str, list[int]] = {}
        self._path = directory and Path(checks.local_path("checkpoint", directory)) / "search.json"
        if self._path and self._path.exists():
            self._read()

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {self._path} cannot be used, because {reason}. It has been left as it is. "
            "Give another directory, or move it away."
        )

    def _read(self) -> None:
        try:
            stored = json.loads(self._path.read_bytes())
            if (version := stored["format"]) <= FORMAT:
                search, self.name = stored["search"], stored["name"]
                self.rounds = [[*map(tuple, own)] for own in stored["rounds"]]
                self.finalists = dict(stored["finalists"])
        except (ValueError, KeyError, TypeError) as error:
            raise self.refusal(f"it is damaged ({type(error).__name__})") from error
        if version > FORMAT:
            raise self.refusal(f"it has format {version}, from a later sgdkit")
        if search != self._search:
            raise self.refusal("it belongs to a search with another space or seed")

    def write(self) -> None:
        if not self._path or jax.process_index():
            return
        stored = {"format": FORMAT, "search": self._search, "name": self.name}
        stored |= {"rounds": self.rounds, "finalists": self.finalists}
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with open(draft := self._path.with_suffix(".tmp"), "w") as file:
            json.dump(stored, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._path)
