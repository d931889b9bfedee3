"""From a specification to cells: prototype, filters, element, loading, tapers."""

import copy
import math
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import SynthesisError, warn
from pytwpa.base.units import show
from pytwpa.circuit.kinds import Kind
from pytwpa.circuit.parts import Cell, Leaf, Part, map_leaves, scaled_impedance
from pytwpa.design.capacitors import line_capacitor
from pytwpa.design.drawing import on_grid
from pytwpa.design.line_base import Line, with_ends
from pytwpa.design.nonlinear import Nonlinear, build_element, embed, linear_stand_in
from pytwpa.design.schema import LineTable, Specification
from pytwpa.synthesis.continuum import parse_request
from pytwpa.synthesis.loading import Loading, synthesise_loading
from pytwpa.synthesis.prototypes import prototype
from pytwpa.synthesis.reactance import Reactance, transformed
from pytwpa.synthesis.tapers import envelope


class SynthesisedLine(Line):
    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        if not self.table.port_impedance:
            first = self.table.impedance
            self.port_impedances = first, self.table.end_impedance or first
        _, *g, _ = prototype(self.table.order, ripple_db=self.table.ripple or None)
        # Neighbouring third-order cells share their series inductors.
        self.g = sum(g[::2]), g[1]
        self.shape = self.table.cell or ("tee" if self.table.order == 3 else "antimetric")
        self.element = build_element(spec.element) if spec.element else None
        self.dc_current = self.element.dc_current if self.element else 0.0
        self._dielectric = self.table
        self.cutoff = self._cutoff()
        self.every = spec.filter.every if spec.filter else 1
        self.reactance = (
            Reactance.of(spec.filter.zeros, spec.filter.poles, self.cutoff)
            if spec.filter
            else Reactance()
        )
        self._branch = lru_cache(maxsize=None)(self._make_branch)
        self.unloaded = [
            Cell(*(self._branch(side, self._filtered(n), 1.0, 1.0) for side in (0, 1)))
            for n in range(self.every)
        ]
        self._check_spacing()
        self.loading = self._loading()
        self.period = math.lcm(self.every, self.loading.cells if self.loading else 1)

    def _cutoff(self) -> float:
        """Left out, it makes the element the whole series inductor: L = g·Z0/ωc."""
        if self.table.cutoff is not None:
            return self.table.cutoff
        if self.element is None:
            raise SynthesisError("line.cutoff is needed, since there is no [element] to set it.")
        ohms = self.table.impedance * (1 / self.g[1] if self.host else self.g[0])
        return ohms / self.element.inductance / TWO_PI

    def _filtered(self, index: int) -> bool:
        spec = self.spec.filter
        return spec is not None and index % spec.every + 1 == (spec.position or spec.every)

    def _make_branch(self, side: int, filtered: bool, weight: float, scale: float) -> Part:
        """Return the series (0) or shunt (1) branch, with its impedance times `scale`."""
        if scale != 1:
            return scaled_impedance(self._branch(side, filtered, weight, 1.0), scale)
        return self._embedded(side, filtered, self.element, weight)

    def host_branch(self, factor: float) -> Part:
        assert self.element is not None
        part = linear_stand_in(self.element, factor)
        return self._embedded(self.host, self.every == 1, replace(self.element, part=part), 1.0)

    def _embedded(
        self, side: int, filtered: bool, element: Nonlinear | None, weight: float
    ) -> Part:
        spec, name = self.spec.filter, ("series", "shunt")[side]
        applies = filtered and spec is not None and spec.branch in (name, "both")
        form = spec.foster_form[-side] if spec else 1
        part = transformed(
            self.g[side],
            self.reactance if applies else Reactance(),
            self.table.impedance,
            self.cutoff,
            form,
            in_series=not side,
        )

        def in_dielectric(leaf: Leaf) -> Part:
            if leaf.kind != Kind.CAPACITOR:
                return leaf
            return line_capacitor(leaf.values[0], self._dielectric, self.kelvin)

        part = map_leaves(part, in_dielectric)
        return embed(element, part, weight, name) if element and side == self.host else part

    def _check_spacing(self) -> None:
        for zero in self.reactance.zeros if self.every > 1 else ():
            quarter = math.pi / 4 / math.asin(min(zero * math.sqrt(self.g[0] * self.g[1]) / 2, 1))
            if self.every > quarter:
                warn(
                    f"A filter every {self.every} cells is past a quarter wavelength "
                    f"({quarter:.1f} cells) at its zero, {show(zero * self.cutoff, 'Hz')}, so the "
                    "line will reflect there. Lower filter.every."
                )
                return

    def _loading(self) -> Loading | None:
        if not self.spec.stopband:
            return None
        requests = [parse_request(dict(stopband)) for stopband in self.spec.stopband]
        table = self.spec.loading
        loading = synthesise_loading(
            self.unloaded, self.dc_current, requests, table.elements, table.supercell
        )
        if self.table.cells < 2 * loading.cells:
            warn(
                f"The line's {self.table.cells} cells hold under two supercells of "
                f"{loading.cells}, so its stopbands will hardly form. Add cells."
            )
        return loading

    @cached_property
    def weights(self) -> Floats:
        """Each cell's nonlinear inductance, relative to that in the middle of the line."""
        taper = self.spec.taper
        if taper is None:
            return np.ones(self.table.cells)
        ramp = envelope(self.table.cells, taper.cells, taper.profile, "taper.cells")
        return np.asarray(1 - (1 - taper.edge) * (1 - ramp))

    def _assemble(self, scales: Floats, weights: Floats) -> list[Cell]:
        """`scales` multiply each cell's series impedance and shunt admittance."""
        count = len(scales)

        def branch(side: int, index: int) -> Part:
            scale = 1 / scales[index, 1] if side else scales[index, 0]
            return self._branch(side, self._filtered(index), float(weights[index]), float(scale))

        made: dict[tuple[object, ...], Cell] = {}
        cells = []
        for index, key in enumerate(
            zip(
                weights.tolist(), *scales.T.tolist(), map(self._filtered, range(count)), strict=True
            )
        ):
            if key not in made:
                made[key] = Cell(branch(0, index), branch(1, index))
            cells.append(made[key])
        return cells

    @cached_property
    def supercell(self) -> list[Cell]:
        ones = np.ones(self.period)
        scales = self.loading.scales(ones) if self.loading else np.ones((self.period, 2))
        return on_grid(with_ends(self._assemble(scales, ones), self.shape), self.spec)

    @cached_property
    def cells(self) -> list[Cell]:
        cells = with_ends(self._whole_cells(), self.shape, repeats=self.table.end_impedance is None)
        return on_grid(cells, self.spec)

    def skeleton(self, mark: Part) -> list[Cell]:
        """Return the whole cells without their loss, and with `mark` in the element's place."""
        bare = copy.copy(self)
        bare._dielectric = LineTable()
        bare.element = self.element and replace(self.element, part=mark)
        bare._branch = lru_cache(maxsize=None)(bare._make_branch)
        return bare._whole_cells()

    def _whole_cells(self) -> list[Cell]:
        """Return every cell, before a tee's or a pi's ends are halved."""
        count, table, taper = self.table.cells, self.spec.loading, self.spec.taper
        scales: Floats = np.ones((count, 2))
        weights = self.weights
        if self.loading:
            scales = self.loading.scales(
                envelope(count, table.apodise, table.profile, "loading.apodise")
            )
        if taper is not None and not taper.fill:
            # The whole cell shrinks with its element, so that its impedance stays.
            scales = scales * (1 / weights if self.host else weights)[:, None]
            weights = np.ones(count)
        if self.table.end_impedance is not None:
            level = np.geomspace(1, self.table.end_impedance / self.table.impedance, count)
            scales = scales * np.column_stack([level, 1 / level])
        return self._assemble(scales, weights)
