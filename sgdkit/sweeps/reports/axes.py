"""The axes of a chart: where a value lies along one, and its ticks."""

import math
from typing import Any, NamedTuple

import numpy as np

_MARGIN, _MOST_TICKS = 0.05, 6
_ROOM = 44  # characters of tick labels along a horizontal axis


class Axis(NamedTuple):
    """`names` makes it an axis of choices, which lie at 0, 1, and so on."""

    low: float
    high: float
    is_log: bool = False
    names: list[str] | None = None

    @staticmethod
    def of_choices(names: list[str]) -> "Axis":
        return Axis(-0.4, len(names) - 0.6, False, names)

    def _mapped(self, values: Any) -> np.ndarray:
        values = np.asarray(values, float)
        return np.log10(np.maximum(values, 1e-300)) if self.is_log else values

    def _ends(self) -> tuple[float, float]:
        low, high = self._mapped([self.low, self.high])
        margin = _MARGIN * (high - low) if high - low > 1e-7 * abs(high) else abs(high) / 10 or 1
        return low - margin, high + margin

    def shares(self, values: Any) -> np.ndarray:
        """Return how far along it each value lies. One outside it is below 0 or above 1."""
        low, high = self._ends()
        return (self._mapped(values) - low) / (high - low)

    def ticks(self) -> dict[float, str]:
        if self.names is not None:
            places = range(0, len(self.names), -(-len(self.names) // _MOST_TICKS))
            return {i: _shortened(self.names[i], _ROOM // len(places)) for i in places}
        low, high = self._ends()
        values = _by_decades(low, high) if self.is_log else _evenly(low, high)
        digits = next((n for n in range(3, 12) if _are_exact(values, n)), 12)
        return {own: _numeral(own, digits) for own in values}


def _evenly(low: float, high: float) -> list[float]:
    unit = 10.0 ** math.floor(math.log10((high - low) / _MOST_TICKS))
    step = next(unit * n for n in (1, 2, 5, 10) if (high - low) / (unit * n) < _MOST_TICKS)
    return [step * n for n in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _by_decades(low: float, high: float) -> list[float]:
    powers = range(max(math.floor(low), -300), min(math.ceil(high), 300) + 1)
    for factors in (1, 2, 5), (1, 3), (1,):
        values = [n * 10.0**p for p in powers for n in factors if low <= math.log10(n) + p <= high]
        if len(values) <= _MOST_TICKS:
            return values if len(values) > 1 else _evenly(10**low, 10**high)
    return values[:: -(-len(values) // _MOST_TICKS)]


def _are_exact(values: list[float], digits: int) -> bool:
    return all(math.isclose(float(f"{own:.{digits}g}"), own, rel_tol=1e-12) for own in values)


def _numeral(value: float, digits: int) -> str:
    if 1000 <= abs(value) < 1e6 and value == round(value):
        return f"{value:,.0f}"
    mantissa, _, power = f"{value + 0.0:.{digits}g}".partition("e")
    return f"{mantissa}e{int(power)}" if power else mantissa


def _shortened(text: str, room: int) -> str:
    """Keep both ends, since labels often differ only at one."""
    wide = sum(own.isupper() or own in "mw%@" or ord(own) > 0x1100 for own in text)
    room = max(int(room / (1 + 0.6 * wide / max(len(text), 1))), 3)
    return text if len(text) <= room else f"{text[: room // 2]}…{text[-((room - 1) // 2) :]}"
