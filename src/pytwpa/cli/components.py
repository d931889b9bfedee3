"""The table of components, as `design` and `optimize` print and save it."""

from dataclasses import asdict
from pathlib import Path

from pytwpa.base.errors import warn
from pytwpa.base.units import show
from pytwpa.cli.output import Output
from pytwpa.design.components import Component, DrawnComponent
from pytwpa.design.design import Design
from pytwpa.exchange.spreadsheets import write_components

_MOST_ROWS = 40  # of components: about one screen


def _sizes(component: Component) -> list[str]:
    if not isinstance(component, DrawnComponent) or not component.width or not component.height:
        return ["", ""]
    width, height = 1e6 * component.width, 1e6 * component.height
    return [f"{width * height:.6g}", f"{width:.6g} x {height:.6g}"]


def show_components(
    design: Design, output: Output, path: Path, most_rows: int = _MOST_ROWS
) -> None:
    components = design.components()
    write_components(path, components)
    flagged = [component for component in components if component.flag]
    shown = set(sorted(components, key=lambda c: (not c.flag, -c.count))[:most_rows])
    header = ["first", "kind", "value", "count", "", "limit"]
    listed = [component for component in components if component in shown]
    rows = [
        [c.name, c.kind, show(c.value, c.unit, 7), str(c.count), c.detail, c.flag] for c in listed
    ]
    if any(any(_sizes(component)) for component in listed):
        header[3:3] = "area (um2)", "sides (um)"
        for row, component in zip(rows, listed, strict=True):
            row[3:3] = _sizes(component)
    output.table(header, rows, components=[asdict(component) for component in components])
    if len(components) > most_rows:
        rarer = len(components) - most_rows
        output.line("Not shown", f"{rarer} rarer values, which {path.name} lists")
    if flagged:
        first = flagged[0]
        warn(
            f"{sum(c.count for c in flagged)} components are outside [fabrication]. The first is "
            f"{first.name}, {show(first.value, first.unit)}, {first.flag}."
        )
