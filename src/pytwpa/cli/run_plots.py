"""The pictures of `pytwpa run`, as data that can be sent to another process."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pytwpa.base.arrays import Floats
from pytwpa.base.files import write_bytes
from pytwpa.base.stored import has_variable
from pytwpa.solver.result import Result, axes_of


@dataclass(frozen=True, eq=False)
class RunPlots:
    result: Result
    ports: tuple[int, int]  # the signal's output and input
    off_db: Floats  # the gain with the pump off
    target: tuple[float, float, float] | None  # the band's edges in Hz, and the gain in dB
    measured: list[str]  # files
    stems: list[str]  # of the pictures' names

    @property
    def names(self) -> list[str]:
        return [f"{stem}.png" for stem in self.stems]

    def write(self, folder: Path) -> None:
        for name, image in zip(self.names, self.images(), strict=True):
            write_bytes(folder / name, image)

    def images(self) -> Iterator[bytes]:
        from pytwpa.plot import results, style  # defers matplotlib

        result, (out, into) = self.result, self.ports
        path = {"out_port": out, "in_port": into}

        def s_parameters(ax: Any) -> None:
            lower = style.panel_below(ax, "", "")
            results.gain_beside(result, ax, self.ports, self.off_db, self.target)
            results.s_parameters(result, lower, **path)
            for file in self.measured:
                results.measured(file, lower)
                results.measured_gain(file, ax, self.ports)

        drawers: dict[str, Callable[[Any], object]] = {
            "s-parameters": s_parameters,
            "quantum-efficiency": lambda ax: results.quantum_efficiency(result, ax, **path),
            "idlers": lambda ax: results.idlers(result, ax, **path),
            "pump": lambda ax: results.pump(result, ax),
            "noise": lambda ax: results.noise(result, ax, **path),
            "squeezing": lambda ax: results.squeezing(result, ax, port=out),
        }
        return (style.png(drawers[stem]) for stem in self.stems)


def stems_of(result: Result, *, with_noise: bool) -> list[str]:
    """Return the pictures that a result has something to show in."""
    stems, is_pumped = ["s-parameters", "quantum-efficiency"], has_variable(result, "pump_power")
    if is_pumped:
        stems += ["idlers", "pump"]
    if with_noise:
        stems.append("noise")
        axes = axes_of(result)
        if is_pumped and axes.mode(axes.idler(), "idler") is not None:
            stems.append("squeezing")
    return stems
