"""On default settings the gain is within the tolerance at every frequency, as is reported."""

from functools import cache

import numpy as np
import pytest
from circuits import PHI0, with_ports
from hypothesis import given, settings
from hypothesis import strategies as st
from josephsoncircuits_examples import jtwpa

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.solver import backend, selection, truncation
from pytwpa.solver.operating_point import steady_of
from pytwpa.solver.signal import sidebands
from pytwpa.solver.signal import survey as surveys
from pytwpa.solver.signal.outputs import Wanted
from pytwpa.solver.signal.slopes import Slopes
from pytwpa.solver.signal.survey import Survey, can_survey
from pytwpa.solver.signal.watched import Watched

SIGNAL = np.linspace(3e9, 11.5e9, 21) + 1.3e7


def chain_rows(seed, *, cells=24, odd=True, lossy=True, bare=0.3):
    """A ladder of unlike cells, in every shape that reduces to a series and a shunt branch."""
    random, rows = np.random.default_rng(seed), []

    def near(value):
        return float(value * random.uniform(0.7, 1.3))

    def add(prefix, a, b, value):
        ends = (a, b) if random.random() < 0.5 else (b, a)
        rows.append([f"{prefix}_{len(rows)}", *ends, value])

    def capacitor(a, b, value):
        is_lossy = lossy and random.random() < 0.5
        add("C", a, b, f"{near(value)}/(1+{near(5e-3)}im)" if is_lossy else near(value))

    for k in range(cells):
        a, b, inner = f"n{k}", f"n{k + 1}", f"x{k}"
        shape = 0 if random.random() < bare else random.integers(1, 7)
        end = inner if shape in (3, 4, 5) else b
        if shape == 6:
            add("L", a, b, near(2e-10))
        elif odd:
            add("Lj", a, end, near(2e-10))
        else:
            add("NL", a, end, f"poly {near(2e-10)}, {near(0.2)}, {near(0.2)}")
        if shape in (1, 4):
            capacitor(a, end, 60e-15)
        if shape == 2:
            add("L", a, b, near(1e-9))
        if end == inner:
            add("L", inner, b, near(5e-11))
        if shape == 5:
            capacitor(a, b, 30e-15)
        capacitor(b, "0", 80e-15)
        if random.random() < 0.2:
            capacitor(b, f"r{k}", 15e-15)
            capacitor(f"r{k}", "0", 400e-15)
            add("L", f"r{k}", "0", near(2e-10))
    ports = [("n0", "0"), (f"n{cells}", "0")]
    for number, ends in enumerate(ports, 1):
        a, b = ends if random.random() < 0.5 else ends[::-1]
        rows += [[f"P{number}", a, b, number], [f"Rport{number}", a, b, near(50)]]
    return rows


def pumped_chain(seed, harmonics=5, current=0.35e-6, **shape):
    circuit = tw.Circuit.from_rows(chain_rows(seed, **shape), convention="spice")
    pump = tw.Pump(frequency=7.3e9, current=current, port=1 + seed % 2)
    return tw.solve_pump(circuit, pump, harmonics=harmonics)


def survey_of(point, wanted, coarser=None):
    steady = steady_of(point)
    return Survey(Slopes(steady, 1), coarser, Watched.of(steady, wanted), wanted, 2)


def surveyed(point, order, coarser=None):
    steady = steady_of(point)
    stride = 1 + steady.modes.odd
    kept = np.arange(-order, order + 1, stride)[:, None]
    omitted = np.array([[-order - stride], [order + stride]])
    before = coarser and Slopes(steady_of(coarser), 1)
    survey = survey_of(point, Wanted.parse(steady, None, [0], False, 0.0), before)
    assert can_survey(steady.problem.network)
    return survey.run(SIGNAL, kept, omitted)


def between_ports(point, order):
    result = tw.scatter(point, SIGNAL, sidebands=order, out_modes=[0])
    return np.column_stack([result.s(out, into) for out in (1, 2) for into in (1, 2)])


@pytest.mark.parametrize("isa", backend.LANES)
@settings(max_examples=8)
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.sampled_from([0.1, 0.8]))
def test_the_survey_finds_the_rows_that_the_general_solver_does(isa, seed, odd, lossy, bare):
    point = pumped_chain(seed, odd=odd, lossy=lossy, bare=bare)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTWPA_ISA", isa)
        found = surveyed(point, 4)
        patch.setenv("PYTWPA_SOLVER", "sparse")
        exact = tw.scatter(point, SIGNAL, sidebands=4, out_modes=[0]).dataset.s.values
    sound = found.is_sound
    assert sound.mean() > 0.8
    assert abs(found.scattered.s - exact.reshape(len(SIGNAL), 2, -1))[sound].max() < 5e-4
    # With loss, this holds only if the power that the losses take is right too.
    assert np.median(found.scattered.commutation[sound]) < 2e-5


@pytest.mark.parametrize("seed", range(4))
def test_the_survey_predicts_what_a_finer_truncation_changes(seed):
    shape = {"lossy": seed > 1, "bare": 0.8 if seed % 3 else 0.1, "current": 0.7e-6}
    point, coarser = pumped_chain(seed, 7, **shape), pumped_chain(seed, 3, **shape)
    found, s = surveyed(point, 2, coarser), between_ports(point, 2)
    for predicted, change in (
        (found.by_sideband.sum(axis=2), between_ports(point, 4) - s),
        (found.by_pump, s - between_ports(coarser, 2)),
    ):
        assert np.median(abs(change)) > 1e-7
        assert np.median(abs(predicted - change) / abs(change)) < 0.05


def test_the_survey_predicts_the_idlers_change_and_the_power_that_a_sideband_takes():
    point = pumped_chain(0, 7, 0.7e-6, lossy=False)
    wanted = Wanted.parse(steady_of(point), [2], [-2], True, 0.0)
    survey = survey_of(point, wanted)
    found = survey.run(SIGNAL, np.array([[-2], [0], [2]]), np.array([[-4], [4]]))
    few, more = (tw.scatter(point, SIGNAL, sidebands=order) for order in (2, 4))
    watched = survey.watched.table.tolist()
    for in_mode in (0, -2):
        change = more.s(2, 1, -2, in_mode) - few.s(2, 1, -2, in_mode)
        predicted = found.by_sideband[:, watched.index([1, -2, 0, in_mode])].sum(axis=1)
        assert np.median(abs(predicted / change - 1)) < 0.1
    row = watched.index([1, 0, -1, 0])
    taken = abs(more.s(2, 1, 0, 4)) ** 2 + abs(more.s(2, 2, 0, 4)) ** 2
    predicted = 2 * found.values[:, row] * found.by_sideband[:, row, 1]
    assert np.median(abs(predicted / taken - 1)) < 0.1


LINES = {
    "kinetic": ("ktwpa", {"line.cells": 900, "pump.current": "36 uA", "line.loss_tangent": 2e-4}),
    "junctions": ("jtwpa", {"line.cells": 700}),
    "three waves": ("ktwpa-3wm", {"line.cells": 900}),
}


@cache
def line(name):
    """Return a circuit, its drives, a grid, and its result with far more than enough modes."""
    example, values = LINES[name]
    design = tw.read_design(example).with_values(values | {"signal.points": 48})
    circuit, drives, signal = design.circuit(), design.drives(), design.signal()
    orders = {"harmonics": 10, "sidebands": 9}
    if name != "three waves":
        orders = {"harmonics": 21, "sidebands": 18 if name == "kinetic" else 12}
    return circuit, drives, signal, tw.simulate(circuit, drives, signal, out_modes=[0], **orders)


def error_db(result, converged):
    return abs(np.maximum(result.gain_db(), -6) - np.maximum(converged.gain_db(), -6)).max()


@pytest.mark.parametrize("name", LINES)
@pytest.mark.parametrize("tolerance", [0.01, None, 0.5])
@pytest.mark.parametrize("out_modes", [None, [0]])
def test_the_error_is_within_what_is_reported(name, tolerance, out_modes):
    circuit, drives, signal, converged = line(name)
    assert selection.pays(steady_of(tw.solve_pump(circuit, drives)), len(signal))
    result = tw.simulate(circuit, drives, signal, tolerance=tolerance, out_modes=out_modes)
    assert error_db(result, converged) <= result.truncation_error_db <= (tolerance or 0.05)
    efficiency = abs(result.quantum_efficiency() - converged.quantum_efficiency()).max()
    assert efficiency < 0.3 * (tolerance or 0.05)
    is_single = out_modes and tolerance != 0.01
    assert result.commutation_error.max() < (1e-3 if is_single else 1e-9)


@pytest.mark.parametrize("isa", backend.LANES)
@pytest.mark.parametrize("loss_tangent", [0.0, 2e-4])
def test_a_dense_grid_is_interpolated_to_the_same_rows(isa, loss_tangent, monkeypatch):
    """The grid crosses the resonators' pole, where the survey has to step."""
    monkeypatch.setenv("PYTWPA_ISA", isa)
    values = {"line.cells": 324, "line.loss_tangent": loss_tangent, "pump.current": "40 uA"}
    design, signal = tw.read_design("ktwpa").with_values(values), np.linspace(6e9, 10.4e9, 400)
    point = tw.solve_pump(design.circuit(), design.drives(), harmonics=7)
    wanted = Wanted.parse(steady_of(point), None, [0, -2], True, 0.3)
    survey = survey_of(point, wanted)
    found = survey.run(signal, np.arange(-6, 7, 2)[:, None], np.array([[-8], [8]]))
    exact = tw.scatter(point, signal, sidebands=6, out_modes=[-2]).dataset.s.values
    assert found.is_sound.mean() > 0.95
    error = abs(found.scattered.s - exact.reshape(len(signal), 4, -1)).max(axis=(1, 2))
    assert np.quantile(error, 0.95) < 3e-4
    gain_error = abs(found.scattered.s[:, 3, 3] - exact[:, 1, 1, 0, 3])
    assert gain_error[found.is_sound].max() < 2e-3  # beside the pole, where a step is huge


@pytest.mark.parametrize("isa", backend.LANES)
def test_single_precision_resolves_the_edge_of_a_resonators_stopband(isa, monkeypatch):
    monkeypatch.setenv("PYTWPA_ISA", isa)
    rows, pumps, _ = jtwpa()
    point = tw.solve_pump(tw.Circuit.from_rows(rows), pumps, harmonics=5)
    signal, wanted = (
        np.linspace(7.23e9, 7.24e9, 24),
        Wanted.parse(steady_of(point), [2], [0], True, 0),
    )
    survey = survey_of(point, wanted)
    found = survey.run(signal, np.array([[-2], [0], [2]]), np.array([[-4]]))
    exact = tw.scatter(point, signal, sidebands=2).s(2, 1)
    assert found.is_sound.all()
    assert abs(abs(found.scattered.s[:, 0, 1]) - abs(exact)).max() < 5e-4


def test_gain_against_the_pumps_direction_settles_too():
    """Near 2.82 GHz, sideband −6 resonates with the backward signal alone."""
    series = el.junction(1.5e-6) | el.capacitor(80e-15)
    shunt = el.capacitor(PHI0 / 1.5e-6 / 2500, loss_tangent=3e-3)
    circuit = tw.ladder([tw.Cell(series, shunt)] * 900)
    pump, signal = tw.Pump(frequency=7e9, current=0.8e-6, port=2), np.linspace(1.06e9, 14e9, 60)
    signal[8] = 2.8227e9
    result = tw.simulate(circuit, pump, signal, out_modes=[0])
    near = tw.solve_pump(circuit, pump, harmonics=15)
    converged, too_few = (tw.scatter(near, signal[8:9], sidebands=n).gain_db() for n in (14, 4))
    assert abs(result.gain_db()[8] - converged) <= result.truncation_error_db <= 0.05
    assert abs(too_few - converged) > 0.05


def test_warm_losses_add_the_same_noise_in_single_precision():
    circuit, drives, signal, _ = line("junctions")
    warm = {"loss_temperature": 2.0, "port_temperature": {2: 0.2}}
    single = tw.simulate(circuit, drives, signal, out_modes=[0], **warm)
    double = tw.simulate(circuit, drives, signal, **warm)
    cold = tw.simulate(circuit, drives, signal, out_modes=[0])
    passes = double.gain_db() > -3
    assert single.added_noise()[passes] == pytest.approx(double.added_noise()[passes], rel=5e-3)
    assert np.median(single.added_noise() / cold.added_noise()) > 1.05


def lossless_line():
    example, values = LINES["kinetic"]
    design = tw.read_design(example).with_values(values | {"line.loss_tangent": 0.0})
    return design.circuit(), design.drives(), np.linspace(4e9, 8e9, 40)


def test_uncoupled_sidebands_still_scatter_and_conserve_photons(tmp_path):
    circuit, drives, signal = lossless_line()
    result = tw.simulate(circuit, drives, signal)
    data = result.dataset
    assert (data.in_mode.values == -data.in_mode.values[::-1]).all()
    assert data.in_mode.max() == result.sidebands
    assert 0 < data.sideband_coupled.values.mean() < 1
    sign = np.sign(signal[:, None] + data.sideband_offset.values)
    photons = np.einsum("fomin,fn->fom", abs(data.s.values) ** 2, sign)
    assert abs(photons - sign[:, None]).max() < 1e-8

    result.save(tmp_path / "result.nc")
    again = tw.load(tmp_path / "result.nc").design().simulate()
    assert abs(again.dataset.s - data.s).max() < 1e-7
    alone = tw.simulate(circuit, drives, signal[::-1], threads=1)
    assert alone.gain_db()[::-1] == pytest.approx(result.gain_db(), abs=1e-9)


def test_a_named_sideband_is_coupled_at_every_frequency():
    circuit, drives, signal, _ = line("junctions")
    result = tw.simulate(circuit, drives, signal, out_modes=[10])
    assert abs(result.s(2, 1, out_mode=10)).all()
    with pytest.raises(tw.InputError, match="out_modes names 3.*only even orders"):
        tw.simulate(circuit, drives, signal, out_modes=[3])


def test_where_single_precision_fails_doubles_take_over(monkeypatch):
    circuit, drives, signal, converged = line("junctions")
    monkeypatch.setattr(surveys, "_MOST_COMMUTATION", 0.0)
    result = tw.simulate(circuit, drives, signal, out_modes=[0])
    assert error_db(result, converged) <= result.truncation_error_db <= 0.05
    assert result.commutation_error.max() < 1e-9


def test_a_sideband_at_zero_frequency_is_marked():
    circuit, drives, signal, _ = line("junctions")
    signal = np.append(signal, 2 * drives[0].frequency)
    result = tw.simulate(circuit, drives, signal, out_modes=[0])
    assert result.dataset.status.values.tolist() == [0] * (len(signal) - 1) + [2]
    assert np.isfinite(result.gain_db()).all()


def plain_line(cells):
    rows = []
    for i in range(cells):
        rows += [[f"Lj{i}", f"n{i}", f"n{i + 1}", 2e-10], [f"Cj{i}", f"n{i}", f"n{i + 1}", 2e-13]]
        rows += [[f"C{i}", f"n{i + 1}", "0", "8e-14/(1+1e-3im)"]]
    return with_ports(rows, "n0", f"n{cells}")


TWO_PUMPS = [tw.Pump(frequency=5.31e9, current=0.45e-6), tw.Pump(frequency=8.13e9, current=0.45e-6)]


def test_two_pumps_keep_only_the_sidebands_that_matter(monkeypatch):
    circuit, signal = tw.Circuit.from_rows(plain_line(120)), [6.1e9, 6.45e9, 7.5e9]
    result = tw.simulate(circuit, TWO_PUMPS, signal)
    converged = tw.simulate(circuit, TWO_PUMPS, signal, harmonics=9, sidebands=8, out_modes=[0])
    assert error_db(result, converged) <= result.truncation_error_db <= 0.05
    assert result.dataset.sizes["in_mode"] < 49

    # Where all of S would take too long, the signal's and the idlers' rows are still found.
    monkeypatch.setattr(sidebands, "_MOST_WORK", 1.0)
    monkeypatch.setattr(sidebands, "_ALWAYS_AFFORDABLE", 8)
    rows = tw.simulate(circuit, TWO_PUMPS, signal)
    assert rows.dataset.sizes["out_mode"] == 4
    assert rows.squeezing_db() == pytest.approx(result.squeezing_db(), abs=0.02)
    assert rows.s(2, 1, (-1, -1)) == pytest.approx(result.s(2, 1, (-1, -1)), abs=5e-3)

    with pytest.warns(tw.TwpaWarning, match="has not settled.*pytwpa readout"):
        cut_short = tw.simulate(circuit, TWO_PUMPS, signal, tolerance=0.005)
    assert 0.005 < error_db(cut_short, converged) <= cut_short.truncation_error_db


def test_a_circuit_that_is_no_plain_line_settles_away_from_its_probes_too(monkeypatch):
    pump, signal = tw.Pump(frequency=3e9, current=0.9e-6), np.linspace(1e9, 2.6e9, 40)
    tap = [["P3", "tap", "0", 3], ["R3", "tap", "0", 50.0], ["Ctap", "n3", "tap", 1e-15]]
    circuit = tw.Circuit.from_rows([*plain_line(12), *tap], convention="spice")
    converged = tw.simulate(circuit, pump, signal, harmonics=25, sidebands=22)
    too_few = tw.simulate(circuit, pump, signal, harmonics=25, sidebands=4)
    # Far above the cutoff, every truncation gives the same.
    monkeypatch.setattr(truncation, "_choose_probes", lambda *_: np.array([900.1e9]))
    result = tw.simulate(circuit, pump, signal, tolerance=1e-6)
    assert error_db(result, converged) <= result.truncation_error_db <= 1e-6
    assert error_db(too_few, converged) > 1e-6


@pytest.mark.parametrize("lossy", [False, True])
def test_sidebands_far_past_cutoff_match_the_general_solver(lossy, monkeypatch):
    point = pumped_chain(2, cells=60, lossy=lossy)
    options = {"sidebands": 14, "loss_temperature": 0.3}
    swept = tw.scatter(point, SIGNAL[:8], **options).dataset
    monkeypatch.setenv("PYTWPA_SOLVER", "sparse")
    exact = tw.scatter(point, SIGNAL[:8], **options).dataset
    assert not swept.status.any()
    assert abs(swept.s - exact.s).max() < 1e-8
    assert abs(swept.noise_covariance - exact.noise_covariance).max() < 1e-8
