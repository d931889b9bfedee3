"""`monte_carlo`: the yield of a design under fabrication spread."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pytwpa.analysis.figures import inside
from pytwpa.base.errors import ConvergenceError, InputError, collected_warnings
from pytwpa.base.files import PathLike
from pytwpa.circuit.circuit import elements_of
from pytwpa.design.design import Design, workings_of
from pytwpa.design.running import design_run
from pytwpa.design.tuning import SEARCH_STEPS
from pytwpa.solver.operating_point import OperatingPoint, steady_of
from pytwpa.solver.result import Result
from pytwpa.studies.ranges import Box
from pytwpa.studies.sweep import runner as sweeps
from pytwpa.studies.sweep.axes import Grid, KeyColumn
from pytwpa.studies.sweep.folder import Field
from pytwpa.studies.sweep.jobs import Case, DesignSource
from pytwpa.studies.sweep.rehearsal import rehearse
from pytwpa.studies.targets import checks_of, curve_cost

if TYPE_CHECKING:
    from pytwpa.studies.sweep.result import Sweep

_RETUNE_TRIALS, _RETUNE_POINTS = 20, 16  # simulations for each key, and their frequencies
_FAILED_COST = 1e6  # dB², for a pump that does not converge: worse than any that does
_SIMPLEX = 0.15  # of each range: the first moves are small, as the design is nearly right


@dataclass(eq=False)
class ChipSource:
    design: Design
    box: Box | None
    tuned: dict[str, float] | None = None

    def case(self, values: dict[str, Any], threads: int) -> Case:
        case = Case.of(self.design, {}, self.design.chip(values["sample"]))
        if self.box is None:
            return case
        self.tuned = self._retune(case, self.box, threads)
        return replace(case, drives=self.design.with_values(self.tuned).drives())

    def _retune(self, case: Case, box: Box, threads: int) -> dict[str, float]:
        """Search from the design's own setting, as at the bench, until the target is met.

        It is the simplex method of Nelder and Mead, Comput. J. 7, 308 (1965).
        """
        from scipy.optimize import minimize

        target, grid = workings_of(self.design).document.needs("target"), self.design.signal()
        band = grid[inside(grid, target.band)]
        count = max(target.points, _RETUNE_POINTS)
        places = np.linspace(0, len(band) - 1, count).round().astype(int)
        signal = band[np.unique(places)]
        tried: list[tuple[float, dict[str, float]]] = []

        def cost(x: np.ndarray) -> float:
            trial = replace(case, drives=self.design.with_values(box.values(x)).drives())
            try:
                with collected_warnings():
                    result = trial.scatter(
                        trial.solve(None, threads, SEARCH_STEPS),
                        signal,
                        threads,
                        both_ends=target.reflection is not None,
                    )
                curves = trial.curves(result, target, threads)
                tried.append((curve_cost(target, curves), box.values(x)))
            except ConvergenceError:
                tried.append((_FAILED_COST, box.values(x)))
            if tried[-1][0] == 0:
                raise StopIteration
            return tried[-1][0]

        start = box.place(self.design)
        simplex = np.vstack([start, start + np.diag(np.where(start < 0.5, _SIMPLEX, -_SIMPLEX))])
        with suppress(StopIteration):
            minimize(
                cost,
                start,
                method="Nelder-Mead",
                bounds=[(0, 1)] * len(start),
                options={"maxfev": _RETUNE_TRIALS * len(start), "initial_simplex": simplex},
            )
        return min(tried, key=lambda pair: pair[0])[1]

    def extras(self, case: Case, point: OperatingPoint, result: Result) -> dict[str, Any]:
        spec, found = workings_of(self.design).spec, dict[str, Any](self.tuned or {})
        if spec.target is not None:
            # [fabrication] bounds the drawn values, which scatter cannot be held to.
            checks = checks_of(
                spec.target,
                type(spec.fabrication)(),
                case.curves(result, spec.target, 1),
                steady_of(point),
            )
            found["meets_target"] = all(check.met for check in checks)
            if missed := [str(check).removesuffix(": MISSED") for check in checks if not check.met]:
                found["reason"] = f"It misses the target: {'; '.join(missed)}."
        return found


def monte_carlo(
    design: Design,
    out: PathLike,
    *,
    workers: int | None = None,
    client: Any = None,
    progress: sweeps.SweepProgress | None = None,
    stability: bool | None = None,
    check_progress: sweeps.SweepProgress | None = None,
) -> "Sweep":
    """Simulate the chips of the design's [yield] table, and judge each by its [target].

    It runs and resumes as `sweep` does. `design.chip(index)` rebuilds any one of them.
    A chip that oscillates fails. The keywords are those of `sweep`.
    """
    workings = workings_of(design)
    table, spec = workings.document.needs("yield_"), workings.spec
    if client is None:
        workings.device.check_fits({}, 0)
    workings.device.signal_ports()
    if spec.pump and spec.pump[0].frequency == "auto":
        design = design.with_values({"pump.0.frequency": workings.pumping.frequency()})
        workings = workings_of(design)
    with workings.document.named():
        box = Box.of(design, table.retune, "yield.retune") if table.retune else None
        if box is not None and (
            not spec.target or not all(key.startswith(("pump.", "bias.")) for key in box.keys)
        ):
            raise InputError(
                "yield.retune takes keys of [pump] and [bias], and needs a [target] to aim at."
            )
    rehearse(DesignSource(design, {}), Grid([]), remote=client is not None)
    extras = {"meets_target": Field("bool")} if spec.target else {}
    extras |= (
        {key: Field("float", unit) for key, unit in zip(box.keys, box.units, strict=True)}
        if box
        else {}
    )
    grid = Grid([KeyColumn("sample", "sample", list(range(table.samples)))])
    identity = workings.document.fingerprint(
        "sweep", "compress", "fabrication", "vary", "robust", "stability_margin"
    )
    size = len(elements_of(design.circuit()).names) * (10 if box else 1)
    job = sweeps.make_job(
        ChipSource(design, box),
        grid,
        design.signal(),
        tuple(spec.keep.arrays),
        workings.document.band(),
        identity,
        size,
        "yield",
        extras,
        design_run(workings)(),
    )
    if spec.target is not None:
        inside(design.signal(), spec.target.band)
    sweeps.plan_checks(job, stability, design)
    return sweeps.run(job, out, workers, client, progress, check_progress)
