"""What the commands share: reading FILE with its --set and --port, and writing pictures."""

import argparse
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pytwpa.base.errors import InputError, brief
from pytwpa.base.files import Files
from pytwpa.base.origin import Origin
from pytwpa.circuit.orientation import SPICE, read_convention
from pytwpa.cli.output import Output
from pytwpa.design.design import Design, restore
from pytwpa.design.design_file import read_tables
from pytwpa.design.keys import with_values
from pytwpa.formats.netlist import SUFFIXES

# A bare netlist names no grid. This one covers the usual bands in steps of 50 MHz.
_NETLIST_SIGNAL = {"start": "1 GHz", "stop": "16 GHz", "points": 301}


def changes(arguments: argparse.Namespace) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for setting in arguments.set:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not key or not equals:
            raise InputError(f"--set {brief(setting)} must be KEY=VALUE, as in pump.current=22uA.")
        try:
            found[key] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            found[key] = text
    for setting in arguments.port:
        number, _, nodes = setting.partition("=")
        if nodes.count(",") != 1:
            raise InputError(f"--port {brief(setting)} must be N=NODE,NODE, as in 1=in,0.")
        found[f"ports.{number.strip()}"] = [node.strip() for node in nodes.split(",")]
    for key in ("convention", "dialect"):
        if (word := getattr(arguments, key)) is not None:
            found[key] = word
    return found


def is_result(name: str) -> bool:
    return Path(name).suffix.lower() == ".nc"


def _recorded_in(name: str) -> Origin:
    from pytwpa.base.netcdf import read_dataset  # defers h5py

    attributes = read_dataset(name).attrs
    try:
        return Origin.from_attributes(attributes)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def is_netlist(name: str) -> bool:
    return Path(name).suffix.lower() in SUFFIXES


def _recorded_design(name: str, values: dict[str, Any]) -> Design:
    """A bare circuit is recorded with its branches already turned, and cannot be read anew."""
    origin = _recorded_in(name)
    was_turned = origin.tables.get("convention") == SPICE and origin.convention != SPICE
    asked = read_convention(values.pop("convention", None)) if was_turned else None
    if asked not in (None, origin.convention):
        raise InputError(
            f"{name} holds a circuit that was already read as {origin.convention}, and not its "
            "original rows, so another convention would have no effect. Run the original netlist "
            "with that convention."
        )
    return restore(origin, name).with_values(values)


def design_from(arguments: argparse.Namespace) -> Design:
    name = arguments.file
    if is_result(name):
        return _recorded_design(name, changes(arguments))
    if is_netlist(name):
        return Design(
            with_values({"netlist": name, "signal": _NETLIST_SIGNAL}, changes(arguments)),
            _files=Files(),
            _name=name,
        )
    tables, folder = read_tables(name)
    return Design(with_values(tables, changes(arguments)), _files=Files(folder), _name=name)


def folder_from(arguments: argparse.Namespace, ending: str = "results") -> Path:
    """Refuse a place that cannot be written before any work is done."""
    folder = Path(arguments.out or f"{Path(arguments.file).stem}-{ending}")
    if not next(place for place in (folder, *folder.absolute().parents) if place.exists()).is_dir():
        raise InputError(f"{folder} is a file, or lies under one. Give --out a folder.")
    return folder


def write_plots(
    arguments: argparse.Namespace,
    output: Output,
    folder: Path,
    plots: dict[str, Callable[..., Any]],
    written: list[str],
) -> None:
    say_written(output, folder, [*written, *_draw_plots(arguments, folder, plots)])


def _draw_plots(
    arguments: argparse.Namespace, folder: Path, plots: dict[str, Callable[..., Any]]
) -> list[str]:
    """`plots` maps a file's stem to a function of pytwpa.plot and an Axes. Return the names."""
    if arguments.no_plots:
        return []
    from pytwpa import plot  # defers matplotlib
    from pytwpa.plot import style

    for name, draw in plots.items():
        size = (14.0, 5.0) if name == "schematic" else style.SIZE
        style.save(folder / f"{name}.png", lambda ax, draw=draw: draw(plot, ax), size)  # type: ignore[misc]
    return [f"{name}.png" for name in plots]


def say_written(output: Output, folder: Path, names: list[str]) -> None:
    output.line("Wrote", f"{folder}: {', '.join(names)}", folder=str(folder), files=names)
