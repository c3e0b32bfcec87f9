"""Charts in SVG. Names stand outside them, in HTML, where long ones can wrap."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sgdkit.sweeps.reports.axes import Axis
from sgdkit.sweeps.reports.page import Markup, tag
from sgdkit.sweeps.scales import is_wide, telling_range

COLOURS = [f"c{i}" for i in range(6)]
_WIDTH, _HEIGHT, _TOP, _BOTTOM, _RIGHT = 360, 230, 8, 22, 16
_MOST_POINTS = 150  # along a line
# Each mark's sign in a legend, and its path from its centre.
_MARKS = {
    "line": ("━", ""),
    "dot": ("●", "m-2.6 0a2.6 2.6 0 1 0 5.2 0a2.6 2.6 0 1 0-5.2 0"),
    "ring": ("◯", "m-6 0a6 6 0 1 0 12 0a6 6 0 1 0-12 0"),
    "cross": ("✕", "m-2.5-2.5l5 5m0-5l-5 5"),
    "triangle": ("▲", "m0-3.5l3.5 6h-7z"),
}


class Chart:
    def __init__(self, x: Axis, y: Axis) -> None:
        self.x, self.y, self.parts = x, y, list[Markup]()
        self.left = 12 + 7 * max(map(len, y.ticks().values()), default=0)

    def _across(self, x: Any) -> np.ndarray:
        return self.left + self.x.shares(x) * (_WIDTH - self.left - _RIGHT)

    def _down(self, y: Any, beyond: float = 0) -> np.ndarray:
        shares = self.y.shares(y).clip(-beyond, 1 + beyond)
        return _TOP + (1 - shares) * (_HEIGHT - _TOP - _BOTTOM)

    def _points(self, x: Any, y: Any) -> list[str]:
        known = np.flatnonzero(np.isfinite(y))
        if len(known) > _MOST_POINTS:
            known = known[np.linspace(0, len(known) - 1, _MOST_POINTS).round().astype(int)]
        pairs = zip(self._across(x)[known], self._down(y, beyond=20)[known], strict=True)
        return [f"{a:.1f} {b:.1f}" for a, b in pairs]

    def _clipped(self, path: str, kind: str) -> None:
        box = {"x": 0, "y": _TOP, "width": _WIDTH, "height": _HEIGHT - _TOP - _BOTTOM}
        view = " ".join(map(str, box.values()))
        self.parts.append(tag("svg", tag("path", d=path, kind=kind), viewBox=view, **box))

    def line(self, x: Any, y: Any, colour: str) -> None:
        if len(points := self._points(x, y)) > 1:
            self._clipped("M" + "L".join(points), f"line {colour}")
        elif colour != "grey":
            self.marks(x, y, "dot", colour)

    def band(self, x: Any, table: np.ndarray, colour: str) -> None:
        """Shade from the 10th to the 90th percentile of the table's rows."""
        low, high = np.percentile(np.where(np.isfinite(table), table, np.nan), [10, 90], axis=0)
        if len(table) > 1 and (points := self._points(x, low) + self._points(x, high)[::-1]):
            self._clipped("M" + "L".join(points) + "z", f"band {colour}")

    def marks(self, x: Any, y: Any, mark: str, colour: str) -> None:
        """A mark that is outside the range is drawn at its edge."""
        pairs = zip(self._across(x), self._down(y), strict=True)
        places = dict.fromkeys(f"M{a:.1f} {b:.1f}" for a, b in pairs if np.isfinite(a + b))
        if path := "".join(place + _MARKS[mark][1] for place in places):
            self.parts.append(tag("path", d=path, kind=f"{mark} {colour}"))

    def figure(self, caption: str) -> Markup:
        floor, lines, texts = _HEIGHT - _BOTTOM, [], []
        for value, text in self.x.ticks().items():
            lines.append(f"M{(at := self._across(value)):.1f} {_TOP}V{floor}")
            texts.append(tag("text", text, x=f"{at:.1f}", y=floor + 16, text_anchor="middle"))
        for value, text in self.y.ticks().items():
            lines.append(f"M{self.left} {(at := self._down(value)):.1f}H{_WIDTH - _RIGHT}")
            texts.append(tag("text", text, x=self.left - 6, y=f"{at + 4:.1f}", text_anchor="end"))
        parts = tag("path", d="".join(lines), kind="grid"), *texts, *self.parts
        image = tag(
            "svg", *parts, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=caption
        )
        return tag("figure", tag("figcaption", caption), image)


def score_axis(scores: Any, maximize: bool) -> Axis:
    return Axis(*telling_range(scores, maximize))


def curve_axis(curves: Iterable[np.ndarray]) -> Axis:
    """Return an axis that holds all of these curves."""
    values = np.concatenate([np.ravel(own) for own in curves])
    if not len(values := values[np.isfinite(values)]):
        return Axis(0, 1)
    positive = values[values > 0]
    if values.min() >= 0 and len(positive) > len(values) / 2 and is_wide(positive, 20):
        return Axis(positive.min(), positive.max(), True)
    return Axis(values.min(), values.max())


def legend(items: Iterable[tuple[str, str, str]]) -> Markup:
    """Each item is a mark, a colour and its meaning."""
    parts = (tag("li", tag("b", _MARKS[mark][0], kind=own), text) for mark, own, text in items)
    return tag("ul", *parts, kind="legend")


def bars(shares: Mapping[str, float]) -> Markup:
    rows = (
        (name, tag("i", style=f"width: {share:.1%}"), f"{share:.0%}")
        for name, share in shares.items()
    )
    return tag("div", *(tag("span", cell) for row in rows for cell in row), kind="bars")
