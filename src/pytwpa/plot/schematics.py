"""A drawing of a supercell."""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from pytwpa.base.units import show
from pytwpa.circuit.kinds import JOSEPHSON, LAWS, UNIT, Kind
from pytwpa.circuit.parts import Cell, Group, Leaf, Part
from pytwpa.plot.style import axes

if TYPE_CHECKING:
    from pytwpa.design.design import Design

_LEAF = 2.0, 1.3  # length, and room across a horizontal branch
_ACROSS_SHUNT = 1.7  # shunts are spread further, for labels at their sides
_LEAD, _MOST_CELLS = 0.25, 12
_AT_EACH_END = 5  # cells, of a supercell that is too long to draw
Pen = Callable[..., None]


def _extent(part: Part) -> tuple[float, float]:
    if not isinstance(part, Group):
        return _LEAF
    lengths, breadths = zip(*map(_extent, part.members), strict=True)
    return (
        (sum(lengths), max(breadths))
        if part.in_series
        else (max(lengths) + 2 * _LEAD, sum(breadths))
    )


def _strokes(kind: Kind) -> list[list[complex]]:
    """Return a symbol's strokes along the real axis, from −0.5 to 0.5."""
    if kind == Kind.CAPACITOR:
        return [
            [-0.5, -0.09],
            [0.09, 0.5],
            [-0.09 - 0.3j, -0.09 + 0.3j],
            [0.09 - 0.3j, 0.09 + 0.3j],
        ]
    if kind in JOSEPHSON:
        return [[-0.5, 0.5], [-0.25 - 0.25j, 0.25 + 0.25j], [-0.25 + 0.25j, 0.25 - 0.25j]]
    if kind == Kind.RESISTOR:
        return [
            [-0.5, *(x + 0.15j * (-1) ** k for k, x in enumerate(np.linspace(-0.4, 0.4, 6))), 0.5]
        ]
    coil = [
        x + 0.125 * np.exp(1j * t)
        for x in (-0.375, -0.125, 0.125, 0.375)
        for t in np.linspace(np.pi, 0, 9)
    ]
    return [coil] if kind == Kind.INDUCTOR else [coil, [-0.55 - 0.25j, -0.35 - 0.25j, 0.35 + 0.3j]]


def _label(leaf: Leaf) -> str:
    if leaf.kind not in LAWS:
        return show(leaf.values[0], UNIT[leaf.kind])
    law, values = LAWS[leaf.kind], np.array(leaf.values)
    label = show(float(law.principal_value(values[:1])[0]), law.principal_unit)
    if (count := float(law.in_series(values))) != 1:
        label = f"{count:g} × {label}"
    return f"{label}, {leaf.flux:.3g} Φ₀" if leaf.flux else label


class _Branch:
    """Draws in coordinates along and across a branch, which `turn` lays on the page."""

    def __init__(self, ax: Axes, origin: complex, is_shunt: bool, font: float) -> None:
        self.ax, self.origin, self.is_shunt, self.font = ax, origin, is_shunt, font

    def _place(self, points: list[complex]) -> np.ndarray:
        return np.asarray(self.origin + np.array(points) * (-1j if self.is_shunt else 1))

    def stroke(self, points: list[complex], colour: str = "black") -> None:
        placed = self._place(points)
        self.ax.plot(placed.real, placed.imag, color=colour, linewidth=1)

    def draw(self, part: Part, start: complex, length: float) -> None:
        if isinstance(part, Leaf):
            self._leaf(part, start, length)
            return
        assert isinstance(part, Group)
        whole, breadth = _extent(part)
        spread = _ACROSS_SHUNT if self.is_shunt else 1
        at, rails = breadth / 2, []
        for member in part.members:
            own, room = _extent(member)
            if part.in_series:
                self.draw(member, start, own * length / whole)
                start += own * length / whole
            else:
                rails.append(start + _LEAD + 1j * spread * (at - room / 2))
                self.draw(member, rails[-1], length - 2 * _LEAD)
                at -= room
        if rails:
            for shift, lead in ((0, start), (length - 2 * _LEAD, start + length - _LEAD)):
                self.stroke([rails[0] + shift, rails[-1] + shift])
                self.stroke([lead, lead + _LEAD])

    def _leaf(self, leaf: Leaf, start: complex, length: float) -> None:
        middle = start + length / 2
        self.stroke([start, middle - 0.5])
        self.stroke([middle + 0.5, start + length])
        for points in _strokes(leaf.kind):
            self.stroke(
                [middle + point for point in points], "C3" if leaf.kind > Kind.INDUCTOR else "black"
            )
        label = _label(leaf)
        (at,) = self._place([middle + 0.38j])
        alignment = ("left", "center") if self.is_shunt else ("center", "bottom")
        self.ax.text(at.real, at.imag, label, fontsize=self.font, ha=alignment[0], va=alignment[1])


def _shunt_width(cell: Cell) -> float:
    return _ACROSS_SHUNT * (_extent(cell.shunt)[1] - _LEAF[1]) if cell.shunt else 0.0


def _shown(cells: list[Cell]) -> tuple[list[Cell | None], list[int]]:
    """Return the cells to draw, with None for a gap, and how many each one stands for."""
    if len(cells) <= _MOST_CELLS:
        return [*cells], [1] * len(cells)
    runs = [(cell, len(list(run))) for cell, run in itertools.groupby(cells)]
    if len(runs) <= _MOST_CELLS:
        return [cell for cell, _ in runs], [count for _, count in runs]
    ends = [1] * _AT_EACH_END
    gap = len(cells) - 2 * _AT_EACH_END
    return [*cells[:_AT_EACH_END], None, *cells[-_AT_EACH_END:]], [*ends, gap, *ends]


def schematic(design: "Design", ax: Axes | None = None) -> Axes:
    """The supercell, with its values. Nonlinear elements are red.

    A long one shows each run of equal cells once, or else only its two ends.
    """
    ax = axes(ax, "", "")
    cells = design.supercell()
    shown, counts = _shown(cells)
    lengths = [
        (_extent(cell.series)[0] + 0.4 if cell.series else 0.4) if cell else 2.5 for cell in shown
    ]
    widths = [_shunt_width(cell) if cell else 0.0 for cell in shown]
    drop = max(_extent(cell.series)[1] / 2 for cell in cells if cell.series)
    depth = drop + max(_extent(cell.shunt)[0] for cell in cells if cell.shunt)
    span = sum(lengths) + sum(widths) / 2 + 2.5
    box = ax.get_window_extent()
    font = min(
        10.0, 0.33 * 72 / ax.figure.dpi * min(box.width / span, box.height / (depth + drop + 1))
    )
    x, wires = 0.0, _Branch(ax, 0, False, font)
    for cell, count, length, width in zip(shown, counts, lengths, widths, strict=True):
        if cell is not None and count > 1:
            label = f"{count} such cells"
            ax.text(x + length / 2, 0.3 - depth, label, ha="center", color="C0", fontsize=font)
        if cell is None:
            ax.text(
                x + length / 2,
                0,
                f"{count}\nmore",
                ha="center",
                va="center",
                fontsize=font,
            )
        elif cell.series is None:
            wires.stroke([x, x + length])
        else:
            wires.draw(cell.series, x, length)
        x += length
        if cell and cell.shunt:
            wires.stroke([x, x + width / 4, x + width / 4 - 1j * drop])
            _Branch(ax, x + width / 4 - 1j * drop, True, font).draw(cell.shunt, 0, depth - drop)
            wires.stroke([x, x + width / 2])
        x += width / 2
    for height in (0, -1j * depth):
        wires.stroke([(x if not height else 0) + height, x + 0.8 + height])
    for rung in range(3):
        wires.stroke(
            [
                x / 2 + side * (0.3 - 0.1 * rung) - 1j * (depth + 0.2 + 0.1 * rung)
                for side in (-1, 1)
            ]
        )
    wires.stroke([x / 2 - 1j * depth, x / 2 - 1j * (depth + 0.2)])
    ax.set(xlim=(-0.2, span), ylim=(-depth - 0.7, drop + 0.5), aspect="equal")
    ax.set_axis_off()
    return ax
