"""The nonlinear elements that a process offers, tabulated so that many lines share the work.

An element has a size, which is its critical or scaling current Is, and a shape: an rf-SQUID's
beta, a SNAIL's ratio, or the dc bias of a wire or a junction as a share of Is. With u = I/Is, its
inverse inductance is (1 + quadratic·u + kerr·u² + …)/L.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.constants import PHI0
from pytwpa.circuit.kinds import Kind
from pytwpa.circuit.parts import leaves
from pytwpa.design.nonlinear import build_element
from pytwpa.design.schema import Element
from pytwpa.design.schema_process import ProcessTable

USUAL_PLASMA = 40e9  # Hz: the paper's, for a process that states none
_SHAPES = 9  # that are tabulated; every entry is smooth in the shape
_SOME_CURRENT, _SOME_INDUCTANCE = 1e-5, 1e-10  # of the tabulated element; they scale out
_BIASES = {"kinetic": (0.15, 0.35), "junction": (0.3, 0.6)}  # enough for three waves to dominate
_BETAS = (0.2, 0.8)  # under these a SQUID hardly mixes, and over them it nears hysteresis
_RATIOS = (0.3, 0.8)  # of 1/count, likewise for a SNAIL
# The strongest pump, as a share of Is, without a bias and together with one. A real wire switches
# near half of I*, and a junction must leave room for the pump's harmonics and its standing wave.
_STRONGEST = {"kinetic": (0.34, 0.5), "junction": (0.68, 0.85)}
# A loop's limits: its phase in radians, and the first two terms, past which the series fails.
_MOST_PHASE, _MOST_QUADRATIC, _MOST_KERR = 1.0, 0.4, 0.23


def element_table(
    process: ProcessTable, flux: float | None, size: float, shape: float, inductance: float
) -> dict[str, Any]:
    """Return [element]. A flux of None stands for three waves, and `inductance` is a wire's."""
    table: dict[str, Any] = {"kind": process.kind}
    if process.kind == "kinetic":
        table |= {"inductance": inductance, "scaling_current": size}
    else:
        table |= {"critical_current": size, "plasma_frequency": process.plasma or USUAL_PLASMA}
    if process.count:
        table["count"] = process.count
    if process.kind in _BIASES:
        return table | ({"dc_current": shape * size} if flux is None else {})
    table["beta" if process.kind == "rf_squid" else "ratio"] = shape
    return table | {"flux": "kerr_free" if flux is None else flux}


def shape_range(process: ProcessTable, flux: float | None) -> tuple[float, float]:
    if process.kind in _BIASES:
        return _BIASES[process.kind] if flux is None else (1.0, 1.0)
    if given := process.beta or process.ratio:
        return given[0], given[-1]
    if process.kind == "rf_squid":
        return _BETAS
    count = process.count or 3
    return max(_RATIOS[0], 1.3 / count**2) / count, _RATIOS[1] / count


@dataclass(frozen=True, eq=False)
class Traits:
    """Of the elements of many lines."""

    inductance: Floats  # at the bias, over a wire's own or over φ0/Ic
    quadratic: Floats
    kerr: Floats
    time_squared: Floats  # L·C of the element with its own capacitance
    strongest: Floats  # pump current, over Is


def _entry(process: ProcessTable, flux: float | None, shape: float) -> list[float]:
    table = element_table(process, flux, _SOME_CURRENT, shape, _SOME_INDUCTANCE)
    element = build_element(Element.model_validate(table))
    phase = element.inductance * _SOME_CURRENT / PHI0  # at u = 1
    quadratic, kerr = element.quadratic * phase, element.kerr * phase**2
    capacitance = sum(
        part.values[0] for part in leaves(element.part) if part.kind == Kind.CAPACITOR
    )
    if process.kind in _STRONGEST:
        alone, together = _STRONGEST[process.kind]
        strongest = together - shape if flux is None else alone
    else:
        inverses = phase / _MOST_PHASE, abs(quadratic) / _MOST_QUADRATIC
        strongest = 1 / max(*inverses, (abs(kerr) / _MOST_KERR) ** 0.5)
    relative = element.inductance / _SOME_INDUCTANCE if process.kind == "kinetic" else phase
    return [relative, quadratic, kerr, element.inductance * capacitance, strongest]


@lru_cache(maxsize=32)
def _tabulated(process_keys: str, flux: float | None) -> tuple[Floats, Floats]:
    process = ProcessTable.model_validate_json(process_keys)
    shapes = np.unique(np.linspace(*shape_range(process, flux), _SHAPES))
    return shapes, np.array([_entry(process, flux, shape) for shape in shapes.tolist()])


def traits_of(
    process: ProcessTable, flux: float | None, shape: Floats, *, is_exact: bool
) -> Traits:
    """Interpolate in a table, or else work out each element, as the synthesis will."""
    if is_exact:
        rows = np.array([_entry(process, flux, value) for value in shape.ravel().tolist()])
        return Traits(*(column.reshape(shape.shape) for column in rows.T))
    shapes, rows = _tabulated(process.model_dump_json(exclude_defaults=True), flux)
    return Traits(*(np.asarray(np.interp(shape, shapes, column)) for column in rows.T))
