"""CSV tables. Text that a spreadsheet would run as a formula is marked as text."""

import csv
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pytwpa.io.files import PathLike, atomic

if TYPE_CHECKING:
    from pytwpa.solver.result import Result
    from pytwpa.synthesis.components import Component


def _inert(cell: object) -> object:
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        else cell
    )


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with (
        atomic(path) as scratch,
        scratch.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def write_components(path: PathLike, components: Iterable["Component"]) -> None:
    header = ("name", "kind", "value", "unit", "count", "detail", "flag")
    write_csv(
        path, header, ([getattr(component, key) for key in header] for component in components)
    )


def _path_name(out: int, into: int) -> str:
    """From ten ports on, S111 could mean two paths."""
    return f"S{out}{into}" if max(out, into) < 10 else f"S{out}_{into}"


def write_result(path: PathLike, result: "Result") -> None:
    columns = {"frequency (Hz)": result.frequency}
    for out in result._values("out_port").tolist():
        for into in result._values("in_port").tolist():
            columns[f"{_path_name(out, into)} (dB)"] = result.gain_db(out, into)
            columns[f"{_path_name(out, into)} phase (deg)"] = np.angle(
                result.s(out, into), deg=True
            )
    if "added_noise" in result._variables:
        path_name = _path_name(*result._port_numbers(None, None))
        columns[f"{path_name} quantum efficiency"] = result.quantum_efficiency()
        columns[f"{path_name} added noise (photons)"] = result.added_noise()
    write_csv(path, list(columns), np.column_stack(list(columns.values())).tolist())
