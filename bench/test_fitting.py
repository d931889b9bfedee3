"""How fast a fit is, and how often its uncertainties hold the truth."""

import time

import numpy as np
import pytest
from cases import sized
from made_up_chips import CHIPS, cable, noisy, write_csv

import pytwpa as tw
from pytwpa.base.errors import collected_warnings

TRUTH = {
    "element.critical_current": 4.6e-6,
    "element.capacitance": 55e-15,
    "pattern.0.ground_capacitance": 39e-15,
    "pattern.1.resonator.inductance": 120e-12,
    "line.loss_tangent": 1e-3,
    "pump.attenuation": 58.0,
}
SETTINGS = [
    {"pump": False},
    {},
    {"set": {"pump.power": -11.0}},
    {"set": {"pump.frequency": 5.803e9}},
    {"set": {"pump.power": -12.0}, "ratio": True},
]


def long_line():
    """A junction line with a phase-matching resonator in every fourth cell."""
    resonator = {"coupling": 20e-15, "capacitance": 5.8e-12, "inductance": 120e-12}
    return {
        "line": {"cells": sized(2000, 40), "loss_tangent": 1e-3},
        "element": {"kind": "junction", "critical_current": 4.6e-6, "capacitance": 55e-15},
        "pattern": [
            {"cells": 3, "ground_capacitance": 39e-15},
            {"cells": 1, "ground_capacitance": 19e-15, "resonator": resonator},
        ],
        "pump": {"frequency": 5.903e9, "power": -10.5, "attenuation": 58.0},
    }


def long_line_to_fit(folder):
    """Return the design with five traces, and with each value 15% or 2 dB off."""
    chip, rng = tw.Design(long_line()), np.random.default_rng(0)
    frequency, data = np.linspace(3e9, 9e9, sized(1000, 60)), []
    off = tw.simulate(chip.circuit(), [], frequency).s()
    for k, entry in enumerate(SETTINGS):
        s, is_pumped = off, entry.get("pump", True)
        if is_pumped:
            pumped = chip.with_values(entry.get("set", {}))
            s = pumped.simulate(signal=frequency, noise=False, out_modes=[0]).s()
        s = s / off if entry.get("ratio") else s * cable(frequency)
        write_csv(folder / f"{k}.csv", frequency, noisy(s, rng), phase=not is_pumped)
        data.append(entry | {"file": str(folder / f"{k}.csv")})
    start = {key: value * (1 + 0.15 * (-1) ** k) for k, (key, value) in enumerate(TRUTH.items())}
    vary = {key: [value / 1.5, value * 1.5] for key, value in start.items()}
    start["pump.attenuation"], vary["pump.attenuation"] = 60, [50, 65]
    return chip.with_values(start | {"fit": {"vary": vary, "data": data}})


def misses(result, truth):
    """Return each value's error, in its own standard deviations."""
    return [
        (result.values[key] - value) / result.uncertainties[key] for key, value in truth.items()
    ]


@pytest.mark.long
def test_six_keys_of_a_long_line(benchmark, record, tmp_path):
    with collected_warnings():
        design = long_line_to_fit(tmp_path)
        began, worked = time.perf_counter(), time.process_time()
        result = benchmark.pedantic(tw.fit, (design,), {"minutes": 20}, rounds=1)
        wall, work = time.perf_counter() - began, time.process_time() - worked
        once = time.process_time()
        result.design.simulate(signal=result.traces[0].frequency)
        once = time.process_time() - once
    worst = max(map(abs, misses(result, TRUTH)))
    assert sized(result.explained and worst < 4, True), (result, result.notes)
    record(
        "studies",
        "six keys of a 2000-cell line, fitted to five traces of 1000 points",
        f"{wall:.0f} s",
        f"{work:.0f} core-seconds, or {work / once:.0f} simulations; worst key {worst:.1f} σ off",
    )


@pytest.mark.long
@pytest.mark.parametrize("kind", CHIPS)
def test_uncertainties_hold_the_truth(kind, benchmark, record, tmp_path):
    chip, errors, predictions = CHIPS[kind](), [], []

    def study():
        for seed in range(sized(8, 1)):
            with collected_warnings():
                result = tw.fit(chip.design(tmp_path, seed), threads=1)
                predictions.append(chip.prediction_error_db(result.design))
            errors.append(misses(result, chip.truth))
            print(seed, np.round(errors[-1], 2), result.notes)

    benchmark.pedantic(study, rounds=1)
    sizes = np.abs(errors)
    record(
        "studies",
        f"true values within 1 σ and 2 σ, in {len(errors)} fits of a {kind} line",
        f"{(sizes < 1).mean():.0%} and {(sizes < 2).mean():.0%}",
        f"68% and 95% are due; gain at another pump predicted to {max(predictions):.2f} dB",
    )
    assert sizes.max() < 4.5 and max(predictions) < 0.3
