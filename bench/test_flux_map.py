"""A real amplifier's flux map, fitted as a netlist with parameters.

The data are Lafe Spietz's, measured at NIST (github.com/lafefspietz/jcal, CC0), and are not
distributed with pytwpa.
"""

import numpy as np
import pytest
from cases import sized
from circuits import ROOT
from scipy.optimize import least_squares

import pytwpa as tw
from pytwpa.base.errors import collected_warnings

MAP = ROOT.parent / "shared" / "measured" / "nist_jpa.npz"
BAND = (6e9, 8.5e9)


def amplifier(file):
    netlist = [
        ["P1", "in", "0", 1],
        ["R1", "in", "0", 50],
        ["Cc", "in", "top", "Cc"],
        ["C1", "top", "0", "C"],
        ["L1", "top", "mid", "L"],
        ["Lj1", "mid", "0", "Lj/sqrt(cos(pi*flux)^2 + (d*sin(pi*flux))^2)"],
    ]
    values = {"Cc": "150 fF", "C": "1 pF", "L": "100 pH", "Lj": "200 pH", "d": 0.1, "flux": 0}
    vary = {
        "parameters.Cc": ["30 fF", "1 pF"],
        "parameters.C": ["0.2 pF", "5 pF"],
        "parameters.L": ["5 pH", "1 nH"],
        "parameters.Lj": ["20 pH", "1 nH"],
        "parameters.d": [0, 0.5],
        "fit.controls.coil.scale": [0.4, 0.7],
        "fit.controls.coil.zero": [-0.4, 0.4],
    }
    table = {
        "vary": vary,
        "controls": {"coil": {"key": "parameters.flux", "scale": 0.5}},
        "data": [{"file": str(file), "rows": {"coil": "bias_volt"}, "use": "phase"}],
    }
    return tw.Design({"netlist": netlist, "parameters": values, "fit": table})


def resonance(frequency, s):
    """Return the frequency of one pole behind a cable, fitted to the phase of this trace alone."""
    gigahertz, phase = frequency / 1e9, np.unwrap(np.angle(s))
    line = np.linalg.qr(np.c_[gigahertz**0, gigahertz])[0]

    def left(pole):
        rest = phase + 2 * np.arctan(2 * (gigahertz - pole[0]) / pole[1])
        return rest - line @ (line.T @ rest)

    start = min(([f, 0.5] for f in np.arange(3, 9, 0.25)), key=lambda p: left(p) @ left(p))
    return 1e9 * least_squares(left, start, method="lm").x[0]


def errors(result):
    """Return the relative error of the resonance, at each voltage where it lies in the band."""
    with np.load(MAP, allow_pickle=False) as data:
        volts, frequency, rows = data["bias_volt"], data["frequency_hz"], data["s11"]
    scale, zero = (result.values[f"fit.controls.coil.{name}"] for name in ("scale", "zero"))
    found = []
    for volt, row in zip(volts, rows, strict=True):
        if BAND[0] <= (measured := resonance(frequency, row)) <= BAND[1]:
            chip = result.design.with_values({"parameters.flux": scale * (volt - zero)})
            model = tw.simulate(chip.circuit(), [], frequency, noise=False).s()
            found.append(resonance(frequency, model) / measured - 1)
    return np.abs(found)


@pytest.mark.long
@pytest.mark.skipif(not MAP.exists(), reason="the measured map is not here")
def test_the_resonance_follows_the_flux(benchmark, record):
    with collected_warnings():
        options = {"minutes": sized(30, 0.01)}
        result = benchmark.pedantic(tw.fit, (amplifier(MAP),), options, rounds=1)
    found = errors(result)
    residual = np.sqrt(np.mean([trace.residual_phase**2 for trace in result.traces]))
    record(
        "studies",
        "a measured flux map: the resonance's worst error from 6 to 8.5 GHz",
        f"{found.max():.2%}",
        f"{len(found)} voltages; the phase's residual is {residual:.3f} rad rms",
    )
    assert found.max() < sized(0.01, 1)
