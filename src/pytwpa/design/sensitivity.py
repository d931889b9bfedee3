"""How much each element's error moves the gain, and the spread that follows to first order."""

from typing import TypedDict

import numpy as np

from pytwpa.analysis.figures import inside
from pytwpa.analysis.gradients import Cotangent, derivatives_of
from pytwpa.base.arrays import Floats
from pytwpa.base.stored import Stored, Variable, stamp, with_origin
from pytwpa.circuit.circuit import elements_of
from pytwpa.circuit.kinds import Kind
from pytwpa.design.chips import GROUPS, cell_of, depth_of
from pytwpa.design.running import design_run, operating_point
from pytwpa.design.schema import Spread
from pytwpa.design.workings import Workings
from pytwpa.solver.api import scatter
from pytwpa.solver.operating_point import steady_of


class SensitivityAttributes(TypedDict):
    """What a sensitivity stores beside its arrays."""

    notes: str  # one warning a line


class Sensitivity(Stored):
    """What `Design.sensitivity` returns.

    Its dataset has, for each element, the derivatives of `band_gain` and `ripple` in dB by the
    logarithm of the element's value.
    """

    @property
    def spread_db(self) -> float:
        """The standard deviation of the mean gain in the band, for the design's [yield] spreads."""
        return float(self._values("band_gain_spread"))

    def __repr__(self) -> str:
        return f"<Sensitivity: {len(self._values('cell'))} elements>"


def _variance(by_log: Floats, cell: np.ndarray, spread: Spread) -> float:
    """Return the variance of a figure, by first-order propagation of three kinds of error.

    `by_log` is its derivative by the logarithm of each element. The correlated error decays as
    exp(−distance/length), so a one-pole filter sums it over all pairs of cells.
    """
    from scipy.signal import lfilter

    by_cell = np.bincount(cell, by_log, minlength=1)
    trailing = lfilter([1], [1, -np.exp(-1 / spread.length)], by_cell)
    along = 2 * (by_cell * trailing).sum() - (by_cell**2).sum()
    return float(
        spread.element**2 * (by_log**2).sum()
        + spread.chip**2 * by_log.sum() ** 2
        + spread.correlated**2 * along
    )


def sensitivity(workings: Workings, threads: int | None) -> Sensitivity:
    circuit, ports = workings.device.circuit(), workings.device.signal_ports()
    grid, band = workings.document.signal(), workings.document.band()
    point = operating_point(workings, threads)
    result = scatter(
        point,
        grid[inside(grid, band)] if band else grid,
        sidebands=workings.spec.solver.sidebands,
        out_ports=ports[:1],
        out_modes=[0],
        threads=threads,
    )
    gain, elements = np.nan_to_num(result.gain_db(*ports), nan=-np.inf), elements_of(circuit)
    chosen = np.isfinite(gain) if band else gain >= gain.max() - 3
    ripple = np.zeros(len(gain))
    ripple[gain.argmax()] += 1
    ripple[np.where(chosen, gain, np.inf).argmin()] -= 1
    rows = elements.of_kind(*(kind for kinds in GROUPS.values() for kind in kinds))
    depth = depth_of(circuit)
    by_log = {}
    for name, weight in (("band_gain", chosen / chosen.sum()), ("ripple", ripple)):
        cotangent = Cotangent(steady_of(point), result, threads)
        cotangent.add_gain(ports, weight)
        terms = derivatives_of(cotangent.finish()).by_value * elements.values
        by_log[name] = terms[:, 0] + terms[:, 1] * (elements.kinds == Kind.CAPACITOR)
    table = workings.spec.yield_
    variance = np.nan
    if table is not None:
        groups = {name: elements.of_kind(*kinds) for name, kinds in GROUPS.items()}
        variance = sum(
            _variance(by_log["band_gain"][members], depth[members], getattr(table, name))
            for name, members in groups.items()
        )
    variables = {
        name: Variable(("element",), values[rows], "dB") for name, values in by_log.items()
    }
    variables |= {
        "element": Variable(("element",), np.array(elements.names)[rows]),
        "cell": Variable(("element",), cell_of(circuit)[rows]),
        "band_gain_spread": Variable((), np.array(np.sqrt(variance)), "dB"),
    }
    attributes = SensitivityAttributes(notes="\n".join(result.notes))
    found = Sensitivity(variables, {**stamp("sensitivity"), **attributes})
    return with_origin(found, design_run(workings))
