"""A line as it was built: the file states its components, and nothing is synthesised."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np

from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import InputError, warn
from pytwpa.circuit.parts import Cell, Part, scaled_impedance
from pytwpa.design.built_cell import built_cell
from pytwpa.design.drawing import on_grid
from pytwpa.design.line_base import Line, with_ends
from pytwpa.design.nonlinear import Nonlinear, build_element, linear_stand_in, mean_element
from pytwpa.design.schema import Element, LineTable, Specification
from pytwpa.design.schema_built import CellKeys, ElementNumbers, PatternEntry

# A modulation's period counts as a ratio of whole numbers if it is this close to one, relatively.
_WHOLE_PERIOD = 1e-9


@dataclass(frozen=True)
class Recipe:
    """All that sets one cell apart from the others."""

    entry: int
    factors: tuple[tuple[str, float], ...]  # by which the modulation multiplies keys


class BuiltLine(Line):
    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        self.entries = spec.pattern or [PatternEntry()]
        if all(entry.end for entry in self.entries):
            self.entries = [*self.entries, PatternEntry()]
        self._elements: dict[str, Nonlinear] = {}
        self._made = lru_cache(maxsize=None)(self._make)
        self._opening, self._repeated, self._closing = map(
            self._laid_out, ("input", None, "output")
        )
        self._middle = self.table.cells - len(self._opening) - len(self._closing)
        self._check_length()
        self._check_flux()
        self.period = self._period()
        self._recipes = self._with_modulation(
            [self._repeated[n % len(self._repeated)] for n in range(self.period)],
            len(self._opening),
        )
        self._check_branches()
        found = [self._made(recipe)[1] for recipe in self._recipes]
        self.element = mean_element(found, in_shunt=bool(self.host))
        self.dc_current = self.element.dc_current if self.element else 0.0
        self.measure()

    def _laid_out(self, end: str | None) -> list[int]:
        """Return the entry of each cell, at one end of the line or in one repeat."""
        chosen = [(rank, entry) for rank, entry in enumerate(self.entries) if entry.end == end]
        return [rank for rank, entry in chosen for _ in range(entry.cells)]

    def _check_length(self) -> None:
        if self._middle < 0:
            raise InputError(
                f"the [[pattern]] entries at the ends take {self.table.cells - self._middle} "
                f"cells, and line.cells, which counts them too, is {self.table.cells}. Raise it."
            )
        if self._middle < len(self._repeated) and any(not e.end for e in self.spec.pattern):
            warn(
                f"The [[pattern]] is {len(self._repeated)} cells long, and the line ends after "
                f"{self._middle} of them. line.cells counts cells, and not repeats."
            )

    def _check_flux(self) -> None:
        element = self.spec.element
        if element is None or not element.dc_current or element.kind not in ("rf_squid", "snail"):
            return
        if element.flux is None and any(entry.flux is None for entry in self.entries):
            warn(
                'element.flux is left out, so it is "kerr_free" and moves with element.dc_current. '
                "For a chip that is biased by the current alone, write flux = 0."
            )

    def _period(self) -> int:
        """Return the cells after which all repeats, or the whole middle if nothing does."""
        longest = max(self._middle, len(self._repeated))
        period = len(self._repeated)
        for modulation in self.spec.modulation:
            assert modulation.period is not None
            ratio = Fraction(modulation.period).limit_denominator(longest)
            if abs(ratio / modulation.period - 1) > _WHOLE_PERIOD:
                return longest
            period = math.lcm(period, ratio.numerator)
        return min(period, longest)

    def _with_modulation(self, entries: list[int], first: int) -> list[Recipe]:
        """Return the recipes of cells that follow each other from number `first`."""
        if not self.spec.modulation:
            plain = [Recipe(rank, ()) for rank in range(len(self.entries))]
            return [plain[entry] for entry in entries]
        numbers = first + np.arange(len(entries))
        factors: dict[str, np.ndarray] = {}
        for modulation in self.spec.modulation:
            assert modulation.period is not None
            # The remainder keeps cells that are a period apart equal to the last bit.
            turns = np.mod(numbers, modulation.period) / modulation.period
            wave = np.cos(TWO_PI * turns + modulation.phase)
            for key, depth in modulation.depths().items():
                factors[key] = factors.get(key, 1.0) + depth * wave
        if empty := [key for key, factor in factors.items() if (factor <= 0).any()]:
            raise InputError(f"modulation: the depths of {empty[0]} add up to 100%. Lower them.")
        rows = np.column_stack(list(factors.values())).tolist()
        return [
            Recipe(entry, tuple(zip(factors, row, strict=True)))
            for entry, row in zip(entries, rows, strict=True)
        ]

    def _tables(self, recipe: Recipe) -> tuple[LineTable, Element | None]:
        """Return [line] and [element] as they stand in one cell."""
        entry = self.entries[recipe.entry]
        line = self.table.model_copy(update=entry.given(CellKeys))
        element = self.spec.element if entry.element else None
        if element is not None:
            element = element.with_numbers(entry.given(ElementNumbers))
            if isinstance(element.flux, float) and entry.flux_scale != 1:
                element = element.model_copy(update={"flux": entry.flux_scale * element.flux})
        for key, factor in recipe.factors:
            if key in CellKeys.model_fields and getattr(line, key):
                line = line.model_copy(update={key: factor * getattr(line, key)})
            elif element is not None and getattr(element, key, None):
                element = element.model_copy(update={key: factor * getattr(element, key)})
        return line, element

    def _make(self, recipe: Recipe) -> tuple[Cell, Nonlinear | None]:
        line, table = self._tables(recipe)
        if table is None:
            return built_cell(line, None, self.host, self.kelvin), None
        if (text := repr(table)) not in self._elements:
            self._elements[text] = build_element(table, keeps_flux=True)
        element, scale = self._elements[text], self.entries[recipe.entry].element_scale
        element = replace(
            element,
            part=scaled_impedance(element.part, scale),
            inductance=scale * element.inductance,
        )
        return built_cell(line, element.part, self.host, self.kelvin), element

    def _check_branches(self) -> None:
        cells = [self._made(recipe)[0] for recipe in self._recipes]
        if not any(cell.shunt for cell in cells):
            raise InputError("nothing joins the line to ground. Give line.ground_capacitance.")
        if not any(cell.series for cell in cells):
            raise InputError(
                "the line has no series branch. Give an [element], or a linear inductor, as in "
                'line.series = { inductance = "100 pH" }.'
            )

    def host_branch(self, factor: float) -> Part:
        assert self.element is not None
        holders = Counter(recipe for recipe in self._recipes if self._made(recipe)[1] is not None)
        line, _ = self._tables(holders.most_common(1)[0][0])
        cell = built_cell(line, linear_stand_in(self.element, factor), self.host, self.kelvin)
        branch = cell.shunt if self.host else cell.series
        assert branch is not None
        return branch

    def _cells_of(self, recipes: list[Recipe]) -> list[Cell]:
        cells = with_ends([self._made(recipe)[0] for recipe in recipes], self.table.cell)
        return on_grid(cells, self.spec)

    @cached_property
    def supercell(self) -> list[Cell]:
        return self._cells_of(self._recipes)

    @cached_property
    def cells(self) -> list[Cell]:
        repeats = math.ceil(self._middle / len(self._repeated))
        middle = (self._repeated * repeats)[: self._middle]
        return self._cells_of(self._with_modulation([*self._opening, *middle, *self._closing], 0))
