"""Candidates where a design's own keys vary: itself, Sobol samples, and the best's neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pytwpa.design.design import Design, workings_of
from pytwpa.studies.search.records import Candidate, Outcome
from pytwpa.studies.search.space import KeySpace, Space

_MOST_DOUBLINGS = 4  # of the samples, which double with each key
_PARENTS, _CHILDREN = 2, 2
_SCATTER = 1.5  # strides: past the next ripple or resonance, and within the same valley


def neighbours(
    space: Space, parent: Candidate, count: int, seed: int, share: float = 1.0
) -> list[Candidate]:
    """Return candidates about one, by a `share` of the usual scatter, with new choices."""
    random, found = np.random.default_rng(seed), []
    for _ in range(count):
        numbers = dict(parent.numbers)
        for variable in space.variables:
            value = numbers.get(variable.name, variable.low)
            strides = share * _SCATTER * random.standard_normal()
            if not variable.is_smooth:
                value, strides = int(random.integers(int(variable.low), int(variable.high) + 1)), 0
            numbers[variable.name] = variable.moved(value, strides)
        found.append(parent.model_copy(update={"numbers": numbers, "modes": []}))
    return found


@dataclass
class Varied:
    request: Design
    rounds: int = 3
    is_eased: bool = False

    def space(self, candidate: Candidate | None = None) -> KeySpace:
        return KeySpace(self.request, workings_of(self.request).document.needs("target").vary)

    def propose(self, batch: int, best: Sequence[Outcome]) -> list[Candidate]:
        from scipy.stats import qmc

        space = self.space()
        found = [] if batch else [Candidate(numbers=space.own_numbers())]
        for rank, parent in enumerate(best[:_PARENTS]):
            plain = Candidate(numbers=parent.candidate.numbers)
            found += neighbours(space, plain, _CHILDREN, _PARENTS * batch + rank)
        doublings = min(1 + len(space.variables), _MOST_DOUBLINGS)
        for row in qmc.Sobol(len(space.variables), seed=batch).random_base2(doublings):
            numbers = {
                # A whole number's ends get as large a share as the values between them.
                v.name: v.moved(v.low - v.unit / 2 + share * (v.high - v.low + v.unit), 0)
                for v, share in zip(space.variables, row.tolist(), strict=True)
            }
            found.append(Candidate(numbers=numbers))
        return list({candidate.model_dump_json(): candidate for candidate in found}.values())
