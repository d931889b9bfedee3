"""The coarse search: Sobol samples of the keys' ranges, run as a sweep and ranked by their cost.

Sobol's sequence fills a cube more evenly than random points do (I. M. Sobol', USSR Comput. Math.
Math. Phys. 7(4), 86 (1967)).
"""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.design.design import workings_of
from pytwpa.design.tuning import SEARCH_STEPS
from pytwpa.solver.operating_point import OperatingPoint, steady_of
from pytwpa.solver.result import Result
from pytwpa.studies import targets
from pytwpa.studies.optimise.objective import Objective
from pytwpa.studies.sweep import runner as sweeps
from pytwpa.studies.sweep.axes import build_grid
from pytwpa.studies.sweep.folder import MANIFEST, Field
from pytwpa.studies.sweep.jobs import Case, DesignSource
from pytwpa.studies.sweep.result import Sweep

_FEW_ELEMENTS = 500  # such a circuit is done before a worker process has started


class _TimeUp(Exception):
    pass


@dataclass(eq=False)
class _Costed(DesignSource):
    def extras(self, case: Case, point: OperatingPoint, result: Result) -> dict[str, Any]:
        spec = workings_of(self.design).spec
        assert spec.target is not None
        curves = case.curves(result, spec.target, 1)
        excess = targets.hardware_excess(spec.target, spec.fabrication, steady_of(point))
        return {"cost": targets.curve_cost(spec.target, curves) + (excess**2).sum()}


def sample_box(
    objective: Objective,
    size: int,
    workers: int | None,
    go_on: Callable[[int, int], bool],
    ranked: list[tuple[float, Floats]],
) -> str:
    """Add each sample's (cost, place) to `ranked`, even on Ctrl-C. Return why the first failed.

    `go_on` is told how many samples are done and how many there are, and may end the search.
    """
    box = objective.box
    over = {
        key: {"start": low, "stop": high}
        for key, low, high in zip(box.keys, box.low.tolist(), box.high.tolist(), strict=True)
    }
    grid = build_grid(
        over | {"sobol": {"samples": 2 ** min(3 + len(box.keys), 7)}},
        lambda _key, value: (value, ""),
    )
    source = _Costed(objective.design, objective.options)
    job = sweeps.make_job(
        source, grid, objective.signal, (), None, "search", size, "sweep", {"cost": Field("float")}
    )
    job.manifest = job.manifest.without_optional()  # a ranking needs none of those figures
    job.most_steps, job.both_ends = SEARCH_STEPS, objective.target.reflection is not None

    def progress(done: int, total: int) -> None:
        if not go_on(done, total) and done:
            raise _TimeUp

    with tempfile.TemporaryDirectory(prefix="pytwpa-") as folder:
        try:
            with suppress(_TimeUp):
                sweeps.run(job, folder, workers if size > _FEW_ELEMENTS else 1, None, progress)
        finally:
            if Path(folder, MANIFEST).exists():
                data = Sweep(Path(folder)).dataset
                places = (np.column_stack([data[key] for key in box.keys]) - box.low) / (
                    box.high - box.low
                )
                costs = data["cost"].values.tolist()
                ranked += [pair for pair in zip(costs, places, strict=True) if np.isfinite(pair[0])]
        return str(data["reason"].values[0])
