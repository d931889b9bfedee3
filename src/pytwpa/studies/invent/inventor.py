"""The candidates for a design that has a [process] and no line."""

import itertools
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from pytwpa.base.errors import InputError, warn
from pytwpa.base.units import show
from pytwpa.design.design import Design, workings_of
from pytwpa.studies.invent import reach
from pytwpa.studies.invent.blueprint import Blueprint
from pytwpa.studies.invent.coupled_modes import breach
from pytwpa.studies.invent.layouts import Layout, layouts_for, pump_range
from pytwpa.studies.invent.palette import USUAL_PLASMA
from pytwpa.studies.invent.proposals import LINES_PER_PROPOSAL, Brief, Proposal, propose
from pytwpa.studies.search.records import Candidate, Outcome
from pytwpa.studies.search.varied import neighbours

# Of the strongest pump. The first leaves room to tune, and the others give longer, gentler lines.
_DRIVES = (0.92, 0.85, 0.72)
_GENTLER, _GENTLEST = 0.9, 0.15  # the ceiling over an oscillator's pump, and the lowest of all
_BATCH, _LATECOMERS = 8, 2  # candidates at a time, and untried architectures in each later batch
_TURNS = (0, 1, 0, 2)  # which of the best architectures gets each new proposal
_CONTENDING_DB = 3.0  # of cost behind the best proposal, past which the estimate can be believed
_BOLD = 2  # of the best architectures, which get bold proposals while no line passes
_NEARLY = 0.9  # of the strongest pump: the least for a bold proposal
# Shares of the pump's frequency, to either side. Dips that the estimate cannot see move with it.
_PUMP_SHIFTS, _PUMP_PART = (0.12, 0.08, 0.04), 0.02
_DRAWS = 12  # neighbours, of which the first that keeps the hardware's limits is taken
_PARENTS = 2  # of the best candidates, each of which gets a neighbour in a batch
_NEARLY_WON_DB, _HOPS = 0.5, 5  # a miss as small as the ripple's luck gets so many neighbours
_HOP_SHARE = 0.33  # of the usual scatter, which is still enough for another phase of the ripple
_FAVOURITES = 3  # architectures that later rounds, and the study of limits, keep to
_ROUNDS = 8  # at most; the time or a lack of progress ends most searches sooner
_EASED_ROUNDS = 3  # for a target out of reach; the later ones only look for a stable line
# Where [fabrication] is silent, parts stay lumped: about twice the paper's largest inductor, and
# ten times its largest capacitor, at its band's top of 8 GHz. They scale as the wavelength.
_USUAL_TOP = 8e9
_USUAL_PARTS = {"inductance": (1e-13, 1e-8, "H"), "capacitance": (1e-15, 1e-11, "F")}


def _with_usual_limits(request: Design) -> Design:
    spec = workings_of(request).spec
    assert spec.target is not None
    scale = _USUAL_TOP / spec.target.band[1]
    limits = {
        f"fabrication.{name}": [show(float(f"{end * scale:.2g}"), unit) for end in (low, high)]
        for name, (low, high, unit) in _USUAL_PARTS.items()
        if getattr(spec.fabrication, name) is None
    }
    return request.with_values(limits)


def _ceiling(tried: Sequence[Outcome]) -> float:
    """Return the strongest pump worth proposing: under those that oscillate, if all so far do.

    A mode at a band edge grows with the depth of the modulation, whatever the line's length.
    """
    if any(outcome.stable for outcome in tried):
        return 1.0
    drives = [outcome.candidate.numbers["drive"] for outcome in tried if outcome.stable is False]
    return max(_GENTLER * min(drives), _GENTLEST) if drives else 1.0


def _is_nearly_won(tried: Sequence[Outcome]) -> bool:
    return bool(tried and tried[0].stable and 0 < tried[0].miss < _NEARLY_WON_DB)


class Inventor:
    def __init__(self, request: Design) -> None:
        self.request = request
        self.limited = _with_usual_limits(request)
        self.brief = self.aim = Brief.of(workings_of(self.limited).spec)
        process = self.brief.process
        if process.kind != "kinetic" and process.plasma is None:
            warn(
                "[process] does not give the junctions' capacitance, so a plasma frequency of "
                f"{show(USUAL_PLASMA, 'Hz')} is assumed. Add current_density and "
                "specific_capacitance, or plasma_frequency."
            )
        self.layouts = layouts_for(process, self.brief.target)
        if not self.layouts:
            raise InputError("no pump suits target.band and target.pump_distance. Ease them.")
        self.rounds, self.is_eased, self.estimated = _ROUNDS, False, 0
        self.firsts = self._proposed(self.layouts, 0, _DRIVES[0])  # one for each architecture
        self.out_of_reach: reach.Reach | None = None
        if min(found.shortfall for found in self.firsts) > reach.OUT_OF_REACH_DB:
            self.out_of_reach = reach.reach_of(self.brief, self.likeliest)

    @property
    def likeliest(self) -> list[Layout]:
        return [found.layout for found in self.firsts[:_FAVOURITES]]

    def aim_at(self, gain: float) -> None:
        """Propose lines for a lower gain, in place of one that is out of reach."""
        self.aim = self.brief.changed("target", gain=gain)
        self.firsts = self._proposed(self.layouts, 0, _DRIVES[0])
        self.rounds, self.is_eased = _EASED_ROUNDS, True

    def _proposed(self, layouts: Sequence[Layout], seed: int, drive: float) -> list[Proposal]:
        self.estimated += LINES_PER_PROPOSAL * len(layouts)
        found = [propose(self.aim, layout, seed, most_drive=drive) for layout in layouts]
        return sorted(found, key=lambda proposal: proposal.cost)

    def _bold(self, layout: Layout, seed: int, shift: float) -> Proposal:
        """Propose a short line with a strong pump, at another frequency than the estimate's.

        The estimate is at its worst there, and left to itself it would never go.
        """
        self.estimated += LINES_PER_PROPOSAL
        middle = next(found for found in self.firsts if found.layout == layout).numbers["pump"]
        low, high = pump_range(layout, self.aim.target)
        pump = middle * (1 + shift)
        pumps = np.clip(pump * np.array([1 - _PUMP_PART, 1 + _PUMP_PART]), low, high)
        ranges = {"drive": (_NEARLY * _DRIVES[0], _DRIVES[0]), "pump": (pumps[0], pumps[1])}
        return propose(self.aim, layout, seed, ranges=ranges)

    def space(self, candidate: Candidate) -> Blueprint:
        return Blueprint(self.request, self.limited, Layout(**candidate.family), candidate.numbers)

    def _reserves(self) -> dict[str, float]:
        eased = self.aim.target.gain - self.brief.target.gain
        return {"gain": eased} if eased else {}

    def _candidate(self, proposal: Proposal, ceiling: float) -> Candidate:
        numbers = proposal.numbers | {"position": (proposal.numbers["every"] + 1) // 2}
        if ceiling < 1:
            numbers["ceiling"] = max(ceiling * _DRIVES[0], numbers["drive"])
        return Candidate(family=asdict(proposal.layout), numbers=numbers, reserves=self._reserves())

    def _children(self, batch: int, best: Sequence[Outcome]) -> list[Candidate]:
        found = []
        parents = [outcome for outcome in best if outcome.stable is not False]
        parents, share = parents[:_PARENTS], 1.0
        if _is_nearly_won(best):
            parents, share = [best[0]] * _HOPS, _HOP_SHARE
        for rank, outcome in enumerate(parents):
            parent = outcome.candidate.model_copy(update={"reserves": self._reserves()})
            space = self.space(parent)
            drawn = neighbours(space, parent, _DRAWS, _HOPS * batch + rank, share)
            limits = self.brief.target, self.brief.fabrication
            breaches = [breach(space.sketch(child.numbers), *limits).item() for child in drawn]
            found.append(drawn[int(np.argmin(breaches))])
        return found

    def propose(self, batch: int, best: Sequence[Outcome]) -> list[Candidate]:
        """Try each likely architecture once, and then more lines of those that did best."""
        likely = [p for p in self.firsts if p.cost < self.firsts[0].cost + _CONTENDING_DB]
        unseen = likely[_BATCH + _LATECOMERS * (batch - 1) :][:_LATECOMERS]
        proposals = unseen if batch else likely[:_BATCH]
        tried = dict.fromkeys(Layout(**outcome.candidate.family) for outcome in best)
        layouts = (list(tried) or [proposal.layout for proposal in likely])[:_FAVOURITES]
        ceiling = _ceiling(best)
        children = self._children(batch, best) if ceiling == 1 else []
        for count in range(_BATCH - len(children) - len(proposals)):
            layout = layouts[_TURNS[count % len(_TURNS)] % len(layouts)]
            drive = ceiling * _DRIVES[(batch + count) % len(_DRIVES)]
            if not best:  # nothing could be simulated so far, so the pump was too strong
                drive /= 1 + batch / 3
            proposals += self._proposed([layout], 1 + _BATCH * batch + count, drive)
        is_stuck = not _is_nearly_won(best) and not any(outcome.passes for outcome in best)
        if best and ceiling == 1 and is_stuck:
            shift = _PUMP_SHIFTS[batch % len(_PUMP_SHIFTS)]
            for layout, sign in itertools.product(layouts[:_BOLD], (1, -1)):
                proposals.append(self._bold(layout, batch, sign * shift))
        bar = min((proposal.cost for proposal in proposals), default=0.0) + _CONTENDING_DB
        return children + [
            self._candidate(found, ceiling) for found in proposals if found.cost < bar
        ]
