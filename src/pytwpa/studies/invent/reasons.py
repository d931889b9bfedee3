"""Sentences on why a line was designed as it was."""

from collections.abc import Sequence

from pytwpa.base.units import show
from pytwpa.design.design import Design, workings_of
from pytwpa.studies.invent.inventor import Inventor
from pytwpa.studies.invent.layouts import Layout
from pytwpa.studies.search.records import Outcome

_AT_LIMIT = 0.01  # a number this near to the end of its range, relatively, is held by it
_LIMITED = {"size": "The element's current", "cells": "The length", "drive": "The pump's current"}


def _matching(layout: Layout, design: Design) -> str:
    spec = workings_of(design).spec
    pump = f"the pump, at {show(spec.pump[0].frequency, 'Hz')}"
    need = "the Kerr shift" if layout.waves == 4 else "the line's dispersion"
    if spec.filter is not None:
        every = "each cell" if spec.filter.every == 1 else f"one cell of {spec.filter.every}"
        pole = show(spec.filter.poles[0], "Hz")
        return f"A resonator at {pole} in {every} shifts {pump}, against {need}."
    if layout.matching == "loading":
        gap = show(spec.stopband[0].frequency, "Hz")
        return f"Periodic loading opens a gap at {gap}, which shifts {pump}, against {need}."
    return f"The line's own dispersion keeps {pump}, in step well enough."


def _rival(inventor: Inventor, tried: Sequence[Outcome], layout: Layout, name: str) -> str:
    """Say how the best line fared that makes another choice of one feature."""

    def differs(other: Layout) -> bool:
        return bool(getattr(other, name) != getattr(layout, name))

    for outcome in tried:
        if differs(Layout(**outcome.candidate.family)):
            flaw = ", but misses the stability margin" if outcome.stable is False else ""
            return (
                f"was simulated at {outcome.gain:.1f} dB with {outcome.ripple:.1f} dB of ripple, "
                f"and has {outcome.parts} parts{flaw}"
            )
    for proposal in inventor.firsts:
        if differs(proposal.layout):
            return (
                f"was estimated at {proposal.gain:.1f} dB with {proposal.ripple:.1f} dB of ripple"
            )
    return ""


def _rivals(inventor: Inventor, tried: Sequence[Outcome], layout: Layout) -> list[str]:
    """Name each rival once, with all the choices of which it is the best."""
    choices = {"matching": "that is matched otherwise"}
    for name, feature in (("has_stopband", "a harmonic stopband"), ("is_tapered", "a taper")):
        choices[name] = f"{'without' if getattr(layout, name) else 'with'} {feature}"
    by_rival: dict[str, list[str]] = {}
    for name, choice in choices.items():
        if rival := _rival(inventor, tried, layout, name):
            by_rival.setdefault(rival, []).append(choice)
    found = []
    for rival, (first, *others) in by_rival.items():
        also = f", which is also the best {' and '.join(others)}," if others else ""
        found.append(f"The best line {first}{also} {rival}.")
    return found


def reasons_for(
    inventor: Inventor, winner: Outcome, design: Design, tried: Sequence[Outcome]
) -> list[str]:
    """`tried` holds the other candidates, the best first."""
    layout, spec = Layout(**winner.candidate.family), workings_of(design).spec
    found = [_matching(layout, design)]
    overtone = "third" if layout.waves == 4 else "second"
    if layout.has_stopband:
        place = show(spec.stopband[-1].frequency, "Hz", 3)
        found.append(f"A stopband at {place} holds back the pump's {overtone} harmonic.")
    if layout.is_loaded:
        found.append(f"The loading fades over {spec.loading.apodise:g} cells, so the ends match.")
    if spec.taper is not None:
        found.append(f"Tapers of {spec.taper.cells:g} cells keep the signal out of high sidebands.")
    found += _rivals(inventor, tried, layout)
    for variable in inventor.space(winner.candidate).variables:
        for word, end in (("least", variable.low), ("most", variable.high)):
            is_held = abs(winner.candidate.numbers[variable.name] / end - 1) < _AT_LIMIT
            if is_held and variable.name in _LIMITED:
                found.append(f"{_LIMITED[variable.name]} is the {word} that is allowed.")
    return found
