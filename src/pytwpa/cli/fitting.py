"""`pytwpa fit`."""

import argparse
import math
from dataclasses import asdict
from pathlib import Path

from pytwpa.base.errors import InputError
from pytwpa.base.files import read_text
from pytwpa.base.units import show
from pytwpa.cli.inputs import changes, design_from, is_netlist, is_result
from pytwpa.cli.output import Output
from pytwpa.design.design import Design, workings_of
from pytwpa.design.design_file import locate, write_changed
from pytwpa.studies.fit.fitter import fit
from pytwpa.studies.fit.result import Cable, Fit, FittedTrace, with_uncertainty, written

_MOST_LISTED = 12  # traces; a map's rows are summed up in one line


def fit_command(arguments: argparse.Namespace, output: Output) -> None:
    if is_netlist(arguments.file) or is_result(arguments.file):
        raise InputError(
            "fit rewrites a design file, so it needs one with a [fit] table. For a netlist, start "
            'that file with netlist = "FILE".'
        )
    design, source = design_from(arguments), locate(arguments.file)
    text, target = read_text(source), Path(arguments.out or f"{source.stem}-fitted.toml")
    picture = target.with_name(f"{target.stem}.png")
    _check_target(design, source.parent, target)
    result = fit(
        design, minutes=arguments.minutes, threads=arguments.threads, progress=output.progress
    )
    values = written(result.values, result.units)
    write_changed(text, source.parent, target, changes(arguments) | values)
    _summarise(result, output)
    files = [target.name]
    if not arguments.no_plots:
        from pytwpa.plot import fits, style  # defers matplotlib

        style.save(picture, lambda ax: fits.fit(result, ax), fits.SIZE)
        files.append(picture.name)
    folder = str(target.parent)
    output.line("Wrote", f"{folder}: {', '.join(files)}", folder=folder, files=files)


def _check_target(design: Design, folder: Path, target: Path) -> None:
    """Refuse, before any work is done, a place that cannot or must not be written."""
    holder = next(place for place in target.absolute().parents if place.exists())
    if target.is_dir() or not holder.is_dir() or target.suffix.lower() == ".png":
        raise InputError(f"{target} cannot be the new design. Give --out a file, as in new.toml.")
    spec = workings_of(design).spec
    inputs = [entry.file for entry in spec.fit.data] if spec.fit else []
    inputs += [stage.file for stage in (*spec.before, *spec.after) if stage.file]
    inputs += [spec.netlist] if isinstance(spec.netlist, str) else []
    if any((folder / name).resolve() == target.resolve() for name in inputs if "\0" not in name):
        raise InputError(f"{target} is one of the fit's inputs. Give --out another file.")


def _summarise(result: Fit, output: Output) -> None:
    output.table(
        ("key", "value"),
        ([key, with_uncertainty(result, key)] for key in result.values),
        values=result.values,
        uncertainties=result.uncertainties,
        units=result.units,
        correlation=result.correlation.tolist(),
        undetermined=result.undetermined,
        cables={name: asdict(cable) for name, cable in result.cables.items()},
        explained=result.explained,
        traces=[
            {"name": t.name, "residual_db": t.residual_db, "residual_phase": t.residual_phase}
            for t in result.traces
        ],
    )
    for name, cable in result.cables.items():
        output.line("Cables", f"{name}: {_cable_text(cable)}")
    if len(result.traces) > _MOST_LISTED:
        output.line("Residual", f"{len(result.traces)} traces: {_residual_text(result.traces)}")
        return
    for trace in result.traces:
        output.line("Residual", f"{trace.name}: {_residual_text([trace])}")


def _cable_text(cable: Cable) -> str:
    parts = []
    if not math.isnan(cable.delay):
        parts.append(f"delay {show(cable.delay, 's', 5)}")
    if not math.isnan(cable.loss_db):
        parts.append(f"loss {cable.loss_db:.2f} dB, slope {cable.slope_db_per_ghz:.3f} dB/GHz")
    return ", ".join(parts)


def _residual_text(traces: list[FittedTrace]) -> str:
    parts = []
    for unit, found in (
        ("dB", [trace.residual_db for trace in traces]),
        ("rad", [trace.residual_phase for trace in traces]),
    ):
        if squares := [value**2 for value in found if not math.isnan(value)]:
            parts.append(f"{math.sqrt(sum(squares) / len(squares)):.2g} {unit}")
    return f"{' and '.join(parts)} rms"
