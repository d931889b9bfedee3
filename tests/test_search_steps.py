"""The parts of the search in stages, each on a problem whose answer is known."""

from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest

import pytwpa as tw
from pytwpa.solver.operating_point import OperatingPoint
from pytwpa.studies.invent import reasons
from pytwpa.studies.invent.layouts import Layout
from pytwpa.studies.search.contest import Contest
from pytwpa.studies.search.entries import Entry
from pytwpa.studies.search.journal import Journal
from pytwpa.studies.search.margins import Reading
from pytwpa.studies.search.minimax import Descent
from pytwpa.studies.search.programme import Place, best_step
from pytwpa.studies.search.records import Candidate, Outcome, Task
from pytwpa.studies.search.space import Variable
from pytwpa.studies.search.stages import Stages
from pytwpa.studies.search.varied import Varied


def test_a_step_follows_the_gradient_within_a_ball():
    place = Place({}, Reading({"gain": np.array([-20.0])}, np.zeros(0), [], [], 0, 0))
    step, merit = best_step(place, np.array([[3.0, 4.0], [0, 0]]), np.array([[-9, 9]] * 2), 2)
    assert np.hypot(*step) == pytest.approx(2, rel=0.03)
    assert step @ [3, 4] == pytest.approx(10, rel=0.03)  # Cauchy and Schwarz
    assert merit == pytest.approx(1.1 * (step @ [3, 4] - 20))


class RippledValley:
    """A higher pump flattens the gain, under a ripple whose own slope is many times steeper."""

    is_rough, is_rippled = False, True

    def read(self, numbers, _near=None):
        drive, pump = numbers["drive"], numbers["pump"]
        level, bulge = 2 * drive - 3 * pump, 2 - 0.25 * pump + 0.05 * np.sin(30 * pump)
        soft = {"gain": np.array([level]), "reflection": np.array([1 - level])}
        wave = SimpleNamespace(x=np.array([np.cos(15 * pump), np.sin(15 * pump)]))
        soft["ripple"] = np.array([1 - bulge])
        return Reading(soft, np.zeros(0), [OperatingPoint(wave, False)], [], level, bulge)

    probe = read


@pytest.mark.parametrize("start", [0.0, 0.05, 0.13])
def test_a_descent_follows_the_trend_and_not_the_ripple(start):
    drive, pump = Variable("drive", -20, 20, 1), Variable("pump", -20, 20, 1)
    space, gauge = SimpleNamespace(first=[drive], design=dict), RippledValley()
    numbers = {"drive": 0.0, "pump": start}
    place = Descent(space, gauge, [drive, pump]).run(Place(numbers, gauge.read(numbers)), 5)
    assert place.is_met and place.numbers["pump"] > 4


def short_line(cells):
    return tw.Design(
        {
            "line": {"cells": cells},
            "element": {"kind": "junction", "critical_current": 7e-7, "plasma_frequency": 16e9},
            "pump": {"frequency": 7e9, "current": 3.5e-7},
            "solver": {"harmonics": 5, "sidebands": 4},
            "target": {"band": [6.65e9, 6.75e9], "gain": 9, "vary": {"pump.current": [1e-7, 4e-7]}},
            "yield": {"samples": 1, "nonlinear": {"element": 1e-4}},
        }
    )


def test_a_descent_out_of_time_stays_put_and_is_not_done_again(tmp_path):
    candidate = Candidate(numbers={"pump.current": 2e-7})
    with ExitStack() as stack:
        journal = Journal(Stages(Varied(short_line(30))), "", tmp_path, 1, None, stack)
        for seconds in (0, 100):
            task = Task(stage="descend", candidate=candidate, steps=3, seconds=seconds)
            (found,) = journal.run([task], lambda _: None, lambda *_: None)
            assert (found.error, found.candidate.numbers) == ("", candidate.numbers)
    assert journal.resumed == 1


@pytest.mark.parametrize(("current", "is_stable"), [(1e-7, True), (3.5e-7, False)])
def test_a_chip_is_judged_at_the_pump_that_was_tuned_for_it(current, is_stable):
    design, pump = short_line(97), {"pump.current": current}
    task = Task(stage="chip", candidate=Candidate(numbers=pump))
    assert Stages(Varied(design))(task, 1, lambda *_: None).stable is is_stable


def test_a_rival_that_differs_in_several_ways_is_named_once():
    winner = Layout(0.0, "shunt", False, False, False, False)
    rival = Candidate(
        family=vars(winner) | {"matching": "series", "has_stopband": True}, numbers={}
    )
    tried = [Outcome(candidate=rival, gain=12, ripple=1)]
    (sentence,) = reasons._rivals(SimpleNamespace(firsts=[]), tried, winner)
    assert "matched otherwise" in sentence and "with a harmonic stopband" in sentence


@pytest.mark.parametrize("threshold", [1.3e-7, 2.5e-7, 3.7e-7])
def test_the_retreat_from_an_oscillator_ends_near_its_threshold(threshold):
    contest, stable = Contest(Varied(short_line(97)), None, 10, print, print), []

    def proves_stable(_entry, candidate):
        stable.extend(current for current in candidate.numbers.values() if current < threshold)
        return candidate.numbers["pump.current"] < threshold

    contest._proves_stable = proves_stable
    assert contest._retreat(Entry(Outcome(candidate=Candidate(numbers={"pump.current": 4e-7}))))
    assert threshold - max(stable) < 3e-8  # a tenth of the range
