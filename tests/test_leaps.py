"""Leaping over stretches of a line gives what stepping through every cell does."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.solver import backend
from pytwpa.solver.operating_point import steady_of
from pytwpa.solver.signal import groups
from pytwpa.solver.signal.linearised import Linearised
from pytwpa.solver.signal.outputs import Wanted
from pytwpa.solver.signal.slopes import Slopes
from pytwpa.solver.signal.survey import Survey, leap
from pytwpa.solver.signal.watched import Watched

KEPT, OMITTED = np.arange(-6, 5, 2)[:, None], np.array([[-8], [6]])


@cache
def pumped_wire(seed, tangent, flaw=None, current=25e-6, cells=900):
    """A kinetic line in which no two cells are alike, with a resonator in every ninth."""
    random, rows = np.random.default_rng(seed), []
    for k in range(cells):
        inductance, capacitance, coil = random.normal(1, [0.01, 0.01, 1e-4])
        rows.append([f"NL{k}", k + 1, k + 2, f"kinetic {1e-10 * inductance}, 1e-4"])
        rows.append([f"C{k}", k + 2, 0, f"{40e-15 * capacitance}/(1+{tangent}im)"])
        if k % 9 == 8:
            rows += [[f"Lr{k}", k + 1, f"r{k}", 5e-9 * coil], [f"Cr{k}", f"r{k}", k + 2, 53e-15]]
    if flaw is not None:
        rows += [["Lflaw", flaw, "flaw", 2e-9], ["Cflaw", "flaw", 0, 300e-15]]
    far = (cells + 1, 0) if seed % 2 else (0, cells + 1)
    rows += [["P1", 1, 0, 1], ["R1", 1, 0, 50.0], ["P2", *far, 2], ["R2", *far, 45.0]]
    circuit = tw.Circuit.from_rows(rows, convention="spice")
    pump = tw.Pump(frequency=9e9, current=current)
    return steady_of(tw.solve_pump(circuit, pump, harmonics=5))


def by_the_front(steady, wanted, signal, kept=KEPT):
    return wanted.solve(Linearised(steady, kept, 2), signal, lambda *_: None).scattered


@pytest.mark.parametrize("isa", backend.LANES)
@pytest.mark.parametrize(("seed", "tangent"), [(1, 0.0), (2, 1e-3)])
def test_leaps_give_all_of_s_and_the_noise_of_the_losses(isa, seed, tangent, monkeypatch):
    monkeypatch.setenv("PYTWPA_ISA", isa)
    steady, signal = pumped_wire(seed, tangent), np.linspace(5e9, 13e9, 601) + 1e6
    wanted = Wanted.parse(steady, None, None, True, 0.2)
    found = leap(Linearised(steady, KEPT, 2), signal, wanted, None)
    assert (found.doubt <= 1).mean() > 0.98
    chosen = np.flatnonzero(found.doubt <= 1)[::17]
    exact = by_the_front(steady, wanted, signal[chosen])
    assert abs(found.s[chosen] - exact.s).max() < 1e-9
    assert abs(found.loss[chosen] - exact.loss).max(initial=0) < 1e-9
    assert (abs(exact.loss).max(initial=0) > 0.01) == (tangent > 0)


@settings(max_examples=2)
@given(st.integers(130, 400), st.integers(0, 100))
def test_a_flaw_that_no_sample_holds_is_not_leapt_over(flaw, seed):
    """The grid is shuffled, and repeats itself. The flaw resonates at 6.5 GHz."""
    steady = pumped_wire(1, 0.0, 5 * flaw, 10e-6, 2400)
    signal = np.random.default_rng(seed).choice(np.linspace(5e9, 13e9, 300) + 1e6, 320)
    wanted = Wanted.parse(steady, None, [0], True, 0.0)
    survey = Survey(Slopes(steady, 1), None, Watched.of(steady, wanted), wanted, 2)
    found = survey.run(signal, KEPT, OMITTED)
    assert found.is_sound.mean() > 0.95
    chosen = np.flatnonzero(found.is_sound)[::8]
    exact = by_the_front(steady, wanted, signal[chosen])
    error = abs(found.scattered.s[chosen] - exact.s).max(axis=(1, 2))
    assert np.median(error) < 5e-5
    assert error.max() < 5e-3  # beside the resonators' pole, rounding alone gives 2e-3


def test_a_very_long_grid_is_leapt_in_slices():
    steady, signal = pumped_wire(2, 1e-3), np.linspace(5e9, 13e9, 2100) + 1e6
    wanted = Wanted.parse(steady, None, None, True, 0.2)
    found = leap(Linearised(steady, KEPT, 2), signal, wanted, None)
    exact = by_the_front(steady, wanted, signal[::100])
    assert abs(found.s[::100] - exact.s).max() < 1e-9
    assert abs(found.loss[::100] - exact.loss).max() < 1e-9
    survey = Survey(Slopes(steady, 1), None, Watched.of(steady, wanted), None, 2)
    whole, few = (survey.run(grid, KEPT, OMITTED) for grid in (signal, signal[::100]))
    assert np.allclose(whole.by_sideband[::100], few.by_sideband, rtol=0.01, atol=1e-7)


def test_a_leap_that_fails_its_check_is_solved_by_the_front(monkeypatch):
    def spoilt(*arguments):
        found = leap(*arguments)
        found.s[::50], found.doubt[::50] = 0, 2
        return found

    monkeypatch.setattr(groups, "leap", spoilt)
    steady, signal = pumped_wire(1, 0.0), np.linspace(5e9, 13e9, 601) + 1e6
    wanted = Wanted.parse(steady, None, None, True, 0.0)
    everything = groups.Group(np.arange(len(signal)), np.ones(len(KEPT), dtype=bool))
    system = Linearised(steady, KEPT, 2)
    solved = groups.solve_groups(system, [everything], signal, wanted, lambda *_: None)
    assert abs(solved.scattered.s[::50] - by_the_front(steady, wanted, signal[::50]).s).max() < 1e-9


@pytest.mark.parametrize("isa", backend.LANES)
def test_waves_past_cutoff_still_predict_a_change_of_the_pump(isa, monkeypatch):
    """The outer sidebands are over 160 GHz, so each is rebased by itself every few cells."""
    monkeypatch.setenv("PYTWPA_ISA", isa)
    steady, weaker = (pumped_wire(1, 0.0, None, current, 200) for current in (25e-6, 24.99e-6))
    signal, kept = np.linspace(5e9, 13e9, 8), np.arange(-20, 19, 2)[:, None]
    wanted = Wanted.parse(steady, None, [0], False, 0.0)
    watched = Watched.of(steady, wanted)
    survey = Survey(Slopes(steady, 1), Slopes(weaker, 1), watched, wanted, 1)
    found = survey.run(signal, kept, np.array([[-22], [20]]))
    now, before = (watched.solve(Linearised(s, kept, 1), signal) for s in (steady, weaker))
    assert found.is_steep
    assert found.is_sound.all()
    assert abs(found.values - now).max() < 1e-4
    assert np.median(abs(found.by_pump / (now - before) - 1)) < 0.02


def test_a_harmonic_too_sharp_for_single_precision_still_converges():
    steady = pumped_wire(1, 0.0, 1190, 25e-6, 2400)
    power = abs(steady.outgoing()) ** 2 * [[50.0], [45.0]]
    assert power.sum() == pytest.approx(25e-6**2 * 50, rel=1e-8)


def test_strongly_mixed_sidebands_past_cutoff_stay_in_single_precision():
    design = tw.read_design("ptb-published").with_values({"line.cells": 1200})
    steady = steady_of(tw.solve_pump(design.circuit(), design.drives(), harmonics=9))
    wanted = Wanted.parse(steady, None, [0], True, 0.0)
    survey = Survey(Slopes(steady, 1), None, Watched.of(steady, wanted), wanted, 2)
    kept, omitted = np.arange(-13, 13)[:, None], np.array([[-14], [13]])
    assert survey.run(design.signal()[:64:4], kept, omitted).is_sound.all()


def test_a_weak_resonator_in_one_cell_shows_in_the_reflected_gain():
    def cell(shunt):
        return tw.Cell(el.kinetic(60.6e-12, 2.1e-3), shunt)

    def stub(capacitance):
        return cell(el.inductor(0.25e-9 * capacitance / 24.2e-15) + el.capacitor(capacitance))

    cells = ([stub(24.2e-15)] * 15 + [stub(16e-15)] * 4 + [stub(24.2e-15)] * 15) * 100
    resonator = el.capacitor(10e-15) + (el.capacitor(1e-12) | el.inductor(250e-12))
    cells[300] = cell(el.capacitor(24e-15) | resonator)
    pump, signal = tw.Pump(frequency=11.34e9, current=400e-6), np.linspace(9e9, 11e9, 300)
    point = tw.solve_pump(tw.ladder(cells), pump)
    found = tw.scatter(point, signal, out_modes=[0]).s(2, 2)[::5]
    assert abs(found - tw.scatter(point, signal[::5], sidebands=8).s(2, 2)).max() < 1e-3
