"""Components and results as CSV."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from pytwpa.base.files import PathLike
from pytwpa.base.stored import has_variable, values_of
from pytwpa.base.tables import write_csv
from pytwpa.solver.result import axes_of

if TYPE_CHECKING:
    from pytwpa.design.components import Component
    from pytwpa.solver.result import Result


def write_components(path: PathLike, components: Iterable["Component"]) -> None:
    header = ["name", "kind", "value", "unit", "count", "detail", "flag"]
    listed = list(components)
    rows = [[getattr(component, key) for key in header] for component in listed]
    if any(getattr(component, "area", None) for component in listed):
        header += ["area (um2)", "width (um)", "height (um)"]
        for row, component in zip(rows, listed, strict=True):
            for key, scale in (("area", 1e12), ("width", 1e6), ("height", 1e6)):
                size = getattr(component, key)
                row.append(size and float(f"{size * scale:.9g}"))
    write_csv(path, header, rows)


def _path_name(out: int, into: int) -> str:
    """From ten ports on, S111 could mean two paths."""
    return f"S{out}{into}" if max(out, into) < 10 else f"S{out}_{into}"


def write_result(path: PathLike, result: "Result") -> None:
    columns = {"frequency (Hz)": result.frequency}
    for out in values_of(result, "out_port").tolist():
        for into in values_of(result, "in_port").tolist():
            columns[f"{_path_name(out, into)} (dB)"] = result.gain_db(out, into)
            columns[f"{_path_name(out, into)} phase (deg)"] = np.angle(
                result.s(out, into), deg=True
            )
    if has_variable(result, "added_noise"):
        path_name = _path_name(*axes_of(result).port_numbers(None, None))
        columns[f"{path_name} quantum efficiency"] = result.quantum_efficiency()
        columns[f"{path_name} added noise (photons)"] = result.added_noise()
    write_csv(path, list(columns), np.column_stack(list(columns.values())).tolist())
