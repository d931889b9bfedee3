"""Adjoint gradients against central differences."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from circuits import junction_line, random_rows, small_design

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.circuit.kinds import Kind
from pytwpa.solver import backend

SIGNAL = np.array([3.1e9, 5.9e9, 9.4e9])
WEIGHTS = {(2, 1): np.array([1.0, -0.5, 2.0]), (1, 1): 0.1, (1, 2): np.array([0.0, 0.3, 0.0])}


def objective(circuit, drives, harmonics=3):
    result = tw.simulate(circuit, drives, SIGNAL, harmonics=harmonics, sidebands=2, threads=1)
    return sum((weight * result.gain_db(*ports)).sum() for ports, weight in WEIGHTS.items())


def central(function, step):
    """Fourth order, so that the differences themselves are good to 1e-7."""
    return (8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (
        12 * step
    )


def check_elements(circuit, drives, harmonics=3):
    found = tw.gradient(
        tw.solve_pump(circuit, drives, harmonics=harmonics), SIGNAL, weights=WEIGHTS, sidebands=2
    )
    elements, adjoint, differences = circuit._elements, [], []
    for row, (name, kind) in enumerate(zip(elements.names, elements.kinds, strict=True)):
        for column, derivative in enumerate(found.elements[name], int(kind == Kind.PORT)):
            value = elements.values[row, column]
            if value and not (kind == Kind.CHAIN and column):

                def changed(share, row=row, column=column):
                    values = elements.values.copy()
                    values[row, column] *= 1 + share
                    return objective(
                        tw.Circuit(replace(elements, values=values)), drives, harmonics
                    )

                adjoint.append(derivative * value)
                differences.append(central(changed, 1e-4))
    assert adjoint == pytest.approx(differences, rel=1e-5, abs=1e-7)
    return found


def check_drives(found, circuit, drives, harmonics=3):
    derivatives = [*found.pumps, *({"current": value} for value in found.biases)]
    for k, (drive, listed) in enumerate(zip(drives, derivatives, strict=True)):
        for key, derivative in listed.items():
            if (value := getattr(drive, key)) is not None:
                scale = 1.0 if key in ("phase", "power_dbm") else value

                def changed(share, k=k, key=key, value=value, scale=scale):
                    return objective(
                        circuit,
                        [
                            replace(d, **{key: value + share * scale}) if n == k else d
                            for n, d in enumerate(drives)
                        ],
                        harmonics,
                    )

                assert derivative * scale == pytest.approx(
                    central(changed, 1e-5), rel=1e-5, abs=1e-7
                ), key


@pytest.mark.parametrize("seed", range(6))
def test_random_circuits_with_loss_bias_and_three_wave_mixing(seed):
    circuit = tw.Circuit.from_rows(
        random_rows(seed, odd=seed % 3 == 0, cells=5), convention="spice"
    )
    strength = {"power_dbm": -86.0} if seed % 2 else {"current": 3e-7}
    drives = [
        tw.Pump(frequency=7.3e9, phase=0.3, **strength),
        *([tw.Bias(current=4e-7)] if seed > 1 else []),
    ]
    check_drives(check_elements(circuit, drives), circuit, drives)


def test_flux_sources_lines_and_a_nonreciprocal_block(every_solver):
    import skrf

    block = skrf.Network(
        frequency=skrf.Frequency.from_f([0, 9e10], unit="Hz"),
        s=[[[0.1, 0.2], [0.9, 0.05]], [[0.2j, 0.1], [0.7j, 0]]],
    )
    parts = [
        el.snail(5e-6, 0.2, flux=0.3),
        el.junction(2e-6, harmonics=[1, -0.1]),
        el.kinetic(2e-10, 2e-6, quartic_current=3e-6),
    ]
    line = tw.ladder([tw.Cell(part, el.capacitor(8e-14)) for part in parts], dc_current=2e-7)
    circuit = tw.join(el.transmission_line(40, 3e-11, loss_tangent=0.01), line, el.n_port(block))
    drives = [tw.Pump(frequency=7.3e9, current=3e-7), tw.Bias(current=3e-7)]
    check_drives(check_elements(circuit, drives), circuit, drives)


@pytest.mark.parametrize("sidebands", [2, 4, 6, 16])
@pytest.mark.parametrize("isa", list(backend.LANES))
def test_each_builds_gradient_equals_that_of_the_general_solver(isa, sidebands, monkeypatch):
    """The last frequency is a resonator's own, where its inner node has no pivot.

    The highest sidebands are far past the cutoff, where transfer steps lose all precision.
    """
    wire, shunt = el.kinetic(2e-10, 5e-6), el.capacitor(8e-14)
    resonator = el.inductor(5e-9) + el.capacitor(6e-14)
    series = [
        *[wire] * 15,
        (wire + el.inductor(1e-11)) | resonator,
        el.junction(2e-6) | shunt,
        wire,
    ]
    point = tw.solve_pump(
        tw.ladder([tw.Cell(part, shunt) for part in series * 2]),
        tw.Pump(frequency=7.3e9, current=6e-7),
        harmonics=3,
    )
    signal = [*np.linspace(3e9, 6e9, 10), 1 / (2 * np.pi * np.sqrt(5e-9 * 6e-14))]

    def by_log_value(weights):
        found = tw.gradient(point, signal, weights=weights, sidebands=sidebands)._found
        return found.by_value * point._steady.problem.network.elements.values

    for weights in ({(2, 1): [1.0] * 10 + [0]}, {(1, 1): 1.0, (2, 2): 0.5}):
        monkeypatch.setenv("PYTWPA_ISA", isa)
        monkeypatch.setenv("PYTWPA_SOLVER", "auto")
        ours = by_log_value(weights)
        monkeypatch.setenv("PYTWPA_SOLVER", "sparse")
        assert abs(ours - by_log_value(weights)).max() < 1e-7 * abs(ours).max()


def test_two_pumps():
    circuit, drives = (
        junction_line(3, 1e-2),
        [tw.Pump(frequency=7.3e9, current=4e-7), tw.Pump(frequency=4.47e9, current=3e-7, port=2)],
    )
    check_drives(check_elements(circuit, drives), circuit, drives)


def test_gradients_do_not_depend_on_the_number_of_threads():
    point, signal = (
        tw.solve_pump(junction_line(50), tw.Pump(frequency=7e9, current=5e-7), harmonics=3),
        np.linspace(4e9, 6e9, 77),
    )
    first, second = (tw.gradient(point, signal, sidebands=2, threads=n) for n in (1, 3))
    assert first.elements == second.elements


def test_gradients_carry_back_through_synthesis():
    tables = {
        "filter": {"poles": "7.6 GHz", "zeros": "7.8 GHz", "branch": "shunt", "every": 3},
        "stopband": {"frequency": "21 GHz", "upper_edge": "23 GHz"},
    }
    tables |= {
        "loading": {"apodise": 10.2},
        "taper": {"cells": 12.2, "edge": 0.3},
        "after": {"kind": "line", "impedance": 45, "delay": "0.1 ns"},
    }
    design = small_design(tables)
    keys = [
        "filter.poles",
        "filter.zeros.0",
        "stopband.upper_edge",
        "loading.apodise",
        "taper.cells",
        "taper.edge",
        "element.critical_current",
        "line.impedance",
        "after.delay",
        "pump.frequency",
        "pump.current",
    ]
    with tw.base.errors.collected_warnings():
        for key, derivative in design.gradient(keys).items():
            value = tw.design.keys.lookup(design._spec, key)
            difference = central(
                lambda share, key=key, value=value: (
                    design.with_values({key: value * (1 + share)}).simulate().gain_db().mean()
                ),
                2e-5,
            )
            assert derivative * value == pytest.approx(difference, rel=1e-5, abs=1e-7), key
    with pytest.raises(tw.InputError, match="line.cells is 66. Only keys that hold a real number"):
        design.gradient(["line.cells"])


def test_the_searchs_cost_has_the_gradient_that_it_reports():
    from pytwpa.studies.optimise.objective import Objective
    from pytwpa.studies.ranges import Box

    limits = {
        "ripple": 0.01,
        "quantum_efficiency": 0.9999,
        "reflection": -40,
        "pump_power": -90,
        "peak_current": 0.3,
        "points": 5,
    }
    vary = {"pump.current": [3e-7, 6e-7], "element.critical_current": [0.9e-6, 1.2e-6]}
    target = {
        "band": [5e9, 6e9],
        "gain": 3,
        "vary": vary,
        "robust": {"pump.current": "2 %", "capacitance": "1 %"},
        **limits,
    }
    design = small_design({"target": target, "fabrication": {"critical_current": [2e-6, 9e-6]}})
    search, x = Objective(design, Box.of(design, vary, "vary"), 1), np.array([0.6, 0.4])
    differences = [
        central(lambda step, axis=axis: search.evaluate(x + step * axis).cost, 1e-4)
        for axis in np.eye(2)
    ]
    assert search.evaluate(x).gradient == pytest.approx(differences, rel=1e-3)


def test_first_order_spread_agrees_with_monte_carlo(tmp_path):
    spread = {
        "samples": 400,
        "nonlinear": {"element": 0.004, "chip": 0.0005},
        "capacitance": {"element": 0.003, "correlated": 0.002, "length": 9},
    }
    design = small_design({"yield": spread, "keep.band": [5e9, 6.5e9]})
    sensitivity = design.sensitivity()
    sampled = float(
        tw.monte_carlo(design, tmp_path / "chips", workers=1).dataset.band_gain_db.std()
    )
    # 400 samples give a standard deviation to 3.5%.
    assert sensitivity.spread_db == pytest.approx(sampled, rel=0.1)
    sensitivity.save(tmp_path / "s.nc")
    assert tw.load(tmp_path / "s.nc").dataset.identical(sensitivity.dataset)


def test_the_descent_steps_back_from_trials_that_do_not_converge():
    from pytwpa.studies.optimise.descent import descend
    from pytwpa.studies.optimise.objective import Objective
    from pytwpa.studies.ranges import Box

    vary = {"pump.current": [3e-7, 4e-6]}  # the junctions give way at under a fifth of this range
    design = small_design({"target": {"band": [6e9, 6.5e9], "gain": 30, "points": 3, "vary": vary}})
    objective, outcomes = Objective(design, Box.of(design, vary, "vary"), 1), []
    evaluate = objective.evaluate

    def recorded(x):
        outcomes.append(None)
        found = evaluate(x)
        outcomes[-1] = found.cost
        return found

    objective.evaluate = recorded
    with tw.base.errors.collected_warnings():
        best = descend(objective, np.array([0.05]), lambda _best: True)
    failed = outcomes.index(None)
    assert best.cost < min(outcomes[:failed])


@pytest.mark.parametrize(("reflection", "warns"), [(0.3, True), (0.1, False)])
def test_gain_between_reflecting_ends_is_warned_of(reflection, warns):
    """An amplifier of 20 dB between two mirrors has a round trip of 10·reflection²."""
    import skrf

    from pytwpa.studies.targets import oscillation_note

    def block(s):
        frequency = skrf.Frequency.from_f([0, 9e10], unit="Hz")
        return skrf.Network(frequency=frequency, s=[s, s])

    through = np.sqrt(1 - reflection**2)
    whole = block([[-reflection, through], [through, reflection]]) ** block([[0, 1], [10, 0]])
    s = (whole ** block([[reflection, through], [through, -reflection]])).s[:1]
    result = SimpleNamespace(
        frequency=np.array([6e9]),
        gain_db=lambda out, into: 20 * np.log10(abs(s[:, out - 1, into - 1])),
        _values=lambda _name: [1, 2],
    )
    assert ("near self-oscillation" in (oscillation_note(result, (2, 1)) or "")) == warns
