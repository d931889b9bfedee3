"""`pytwpa run` has its pictures drawn by a second process, and does without it if it fails."""

import subprocess
import sys

import pytest
from circuits import small_design

import pytwpa as tw
from pytwpa.cli.painter import Painter
from pytwpa.cli.run_plots import RunPlots
from pytwpa.plot import style

RUN = """
import sys
from pytwpa.cli import main, painter
painter.allowed_cores = lambda: 2
changes = ["line.cells=216", "signal.points=20", "solver.stability=false"]
assert main.main(["run", "ktwpa", "-o", "out", *(f"--set={change}" for change in changes)]) == 0
assert not {"matplotlib", "numba", "scipy.sparse", "xarray"} & set(sys.modules)
"""


def test_a_run_loads_no_library_that_it_can_do_without(tmp_path):
    subprocess.run([sys.executable, "-c", RUN], cwd=tmp_path, check=True, timeout=120)
    folder = tmp_path / "out"
    written = {path.stem for path in folder.glob("*.png")}
    assert written == {"s-parameters", "quantum-efficiency", "idlers", "pump"}
    result = tw.load(folder / "result.nc")
    assert (folder / "pump.png").read_bytes() == style.png(lambda ax: tw.plot.pump(result, ax))


@pytest.mark.parametrize(
    "script",
    ["pass", "print('hello')", "import sys; sys.stdin.buffer.read(); print('99\\nshort')"],
)
def test_the_pictures_are_drawn_here_if_the_process_fails(script, tmp_path):
    result = small_design().simulate()
    plots = RunPlots(result, (2, 1), result.gain_db(), None, [], ["quantum-efficiency"])
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    painter = Painter(subprocess.Popen([sys.executable, "-S", "-c", script], **pipes))
    painter.begin(plots, tmp_path)
    painter.finish()
    painter.close()
    assert (tmp_path / "quantum-efficiency.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("curves", [1, 12])
def test_two_panels_keep_their_labels_and_legends_apart(curves):
    panels = []

    def draw(ax):
        panels.extend([style.axes(ax, "x", "y"), style.panel_below(ax, "x", "y")])
        for panel in panels:
            for number in range(curves):
                panel.plot([0, 1], label=f"measured with a long name, {number}")
            style.titled(style.legend(panel), "A title")

    style.png(draw)
    page, (upper, lower) = panels[0].figure.bbox, (panel.get_tightbbox() for panel in panels)
    assert 0 <= lower.y0 < lower.y1 <= upper.y0 < upper.y1 <= page.y1
