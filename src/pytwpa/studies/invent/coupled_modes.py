"""The coupled-mode estimate of many sketched lines at once, and their merit against a target.

The signal and the idler grow as in `design/matching.py`. The pump also couples each wave to the
sideband above it. That pair is solved exactly, as two levels that repel, and leaves the wave with a
shifted wavenumber and a share that strays into the sideband.
"""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.design.schema import Fabrication, Target
from pytwpa.studies.invent.layouts import PORT_OHMS
from pytwpa.studies.invent.sketch import Sketch, Wave
from pytwpa.studies.search.margins import COMPRESSION_DB
from pytwpa.studies.targets import PER_EFFICIENCY, PER_REFLECTION

_POINTS = 7  # across the band; the estimate is smooth there
_DB_PER_NEPER = 20 / np.log(10)
_MOST_NEPERS = 30.0  # keeps the hyperbolic functions finite
_NEXT_ORDER = 0.17  # a junction's 1/J0(φ), with 2·J1(φ) = u, rises as if u were u·(1 + this·u²)
_MOST_STRAY = 0.15  # past this share in higher sidebands, the pump steepens towards a shock
_BISTABLE = 2.0  # times the Kerr shift: the pump's least distance from a gap that moves its way
_PER_SHOCK = 20.0  # dB for a unit of that share
_MOST_BOOSTED = 1.15  # of the strongest pump, in the few elements that resonators bridge
_OVERSHOOT = 1.08  # of the peak current over the pump's own, from its harmonics and standing wave
_NOTCH_CLEARANCE = 0.015  # of its frequency, between a notch and the signal's or the idler's band
_LEAST_CAPACITOR = 0.2  # of the mean: deeper loading is hard to synthesise and to make
_USUAL_RIPPLE = 6.0  # dB, where the target allows any: a higher peak only invites oscillation
# Decibels of merit that are lost for a unit of each. They only order lines that all seem to meet
# the target, and favour those of which the estimate is likeliest to be true.
_PER_EXCESS_DB, _PER_RIPPLE_SHARE, _PER_STRAY, _PER_PUMP_REFLECTION = 0.3, 0.6, 4.0, 2.0
_PER_LENGTH = 0.15  # for each factor e of parts
_PLAIN_PARTS = 3  # in a cell: the element, its capacitance, and the capacitor to ground
_PER_BREACH = 60.0  # for each factor e by which a limit of the hardware is broken


@dataclass(frozen=True, eq=False)
class Forecast:
    """One number for each line."""

    gain: Floats  # the least in the band, in dB
    peak: Floats  # the highest
    ripple: Floats  # with that of standing waves
    reflection: Floats  # dB
    efficiency: Floats
    stray: Floats  # the shares of all three waves that are in higher sidebands
    pump_reflection: Floats  # of its amplitude
    kerr: Floats  # the relative shift of a weak wave's wavenumber
    mismatch: Floats  # Δk, the band's mean
    growth: Floats  # g0, the band's least


def _repelled(mismatch: Floats, upper: Wave, coupling: Floats) -> tuple[Floats, Floats]:
    """Return a wave's shift in k, and the share of it that is in the upper wave."""
    apart = np.hypot(mismatch, upper.decay) + 1e-15
    shift = np.hypot(apart / 2, coupling) - apart / 2
    return -shift * mismatch / apart, shift**2 / (shift**2 + coupling**2 + 1e-30)


def forecast(sketch: Sketch, band: tuple[float, float]) -> Forecast:
    layout, traits, numbers = sketch.layout, sketch.traits, sketch.numbers
    photons, cells = layout.waves - 2, sketch.cells
    signal = np.linspace(*band, _POINTS) + 0 * sketch.pump
    idler = np.maximum(photons * sketch.pump - signal, 1e-3 * signal)
    # The pump's power fades, and the coupling and the Kerr shift follow its mean.
    nepers = 2 * sketch.wave(sketch.pump, np.zeros_like(cells)).loss * cells + 1e-12
    amplitude = sketch.share * np.sqrt(-np.expm1(-nepers) / nepers)
    amplitude = amplitude / abs(1 - (2 * np.pi * sketch.pump) ** 2 * traits.time_squared)
    if sketch.process.kind == "junction" and layout.waves == 4:
        amplitude = amplitude * (1 + _NEXT_ORDER * amplitude**2)
    kerr = -traits.kerr * amplitude**2 / 4
    depth = abs(kerr) / 2 if layout.waves == 4 else abs(traits.quadratic) * amplitude / 4
    ends = sketch.edge() ** photons if layout.is_tapered else 1.0  # the depth there, relatively

    # The pump shifts itself half as much as it shifts the other waves.
    pump = sketch.wave(sketch.pump, kerr / 2)
    overtone = sketch.wave((photons + 1) * sketch.pump, kerr)
    coupling = depth * np.sqrt(pump.weight * overtone.weight / (photons + 1))
    shift, pump_stray = _repelled(overtone.k - (photons + 1) * pump.k, overtone, coupling)
    pump_k = pump.k + shift

    both = np.concatenate([signal, idler], axis=1)
    wave, upper = sketch.wave(both, kerr), sketch.wave(both + photons * sketch.pump, kerr)
    coupling = depth * np.sqrt(wave.weight * upper.weight)
    shift, stray = _repelled(upper.k - wave.k - photons * pump_k, upper, coupling)

    def paired(values: Floats) -> Floats:
        return np.asarray(values[:, :_POINTS] + values[:, _POINTS:])

    ideal = depth * np.exp(paired(np.log(wave.weight)) / 2)
    growth = ideal * np.exp(paired(np.log1p(-stray)) / 2) * (1 - pump_stray) ** (photons / 2)
    length = cells * (1 - numbers.get("apodise", 0.0) / 2)
    if layout.is_tapered:
        length = cells * (1 - numbers["taper"] * (1 - sketch.edge() ** (photons + 1)))
    loss = wave.loss + wave.decay + pump.decay
    detuning = 1j * (paired(wave.k + shift) - photons * pump_k) / 2
    detuning = detuning + (loss[:, _POINTS:] - loss[:, :_POINTS]) / 2
    rate = np.sqrt(growth**2 + detuning**2) + 1e-15
    # exp(rate·length) is taken out of cosh and sinh.
    fading = np.exp(-2 * rate * length)
    factor = abs((1 + fading) + detuning / rate * (1 - fading)) / 2 + 1e-15
    nepers = np.log(factor) + rate.real * length - paired(loss) / 2 * length
    gain = _DB_PER_NEPER * (nepers + np.log1p(-stray[:, :_POINTS] * ends**2))

    def reflected(wave: Wave) -> Floats:
        ohms = wave.impedance / (1 + kerr * (1 - ends))  # a taper's ends are hardly shifted
        return np.hypot((ohms - PORT_OHMS) / (ohms + PORT_OHMS), wave.scattered)

    mirror, voltage_gain = reflected(wave), np.exp(np.minimum(nepers, _MOST_NEPERS))
    standing = 2 * _DB_PER_NEPER * voltage_gain * paired(mirror**2)
    noise = paired(stray) * ends**2 + paired(loss) / (2 * growth + 1 / cells)
    return Forecast(
        gain.min(axis=1),
        gain.max(axis=1),
        np.ptp(gain, axis=1) + standing.max(axis=1),
        _DB_PER_NEPER * np.log(voltage_gain * paired(mirror) / 2 + 1e-9).max(axis=1),
        1 / (1 + noise.max(axis=1)),
        (paired(stray) + pump_stray).max(axis=1),
        reflected(pump)[:, 0],
        kerr[:, 0],
        2 * detuning.imag.mean(axis=1),
        growth.min(axis=1),
    )


def breach(sketch: Sketch, target: Target, fabrication: Fabrication) -> Floats:
    """Return how far each line breaks the hardware's limits, as a sum of logarithms."""
    layout, (low, high) = sketch.layout, target.band
    parts = sketch.components()
    excess = [_LEAST_CAPACITOR - parts["capacitance"][1] / sketch.capacitance]
    for name, values in parts.items():
        if limits := getattr(fabrication, name):
            logs = [np.log(np.maximum(value, 1e-30)) for value in values]
            excess += [np.maximum(np.log(limits[0]) - x, x - np.log(limits[1])) for x in logs]
    if target.pump_power is not None:
        excess.append((pump_dbm(sketch) - target.pump_power) / _DB_PER_NEPER)
    # A series resonator's own current adds to the line's in the element that it bridges.
    boost = sketch.numbers["pull"] * sketch.every if layout.matching == "series" else 0.0
    boost = 1 + max(layout.side, 0) * boost
    excess.append(np.log(sketch.numbers["drive"] * boost / _MOST_BOOSTED))
    if target.peak_current is not None and sketch.process.kind in ("junction", "kinetic"):
        bias = sketch.numbers["shape"] if layout.waves == 3 else 0.0
        excess.append(np.log((_OVERSHOOT * boost * sketch.share + bias) / target.peak_current))
    outside = np.maximum(low - sketch.pump, sketch.pump - high)
    excess.append(((target.pump_distance or 0.0) - outside) / sketch.pump)
    if layout.matching != "none":
        lower, upper = sketch.matching_gap()
        mirror = (layout.waves - 2) * sketch.pump
        for first, last in ((low, high), (mirror - high, mirror - low)):
            excess.append(_NOTCH_CLEARANCE - np.maximum(first - upper, lower - last) / lower)
    if layout.is_loaded:  # a stopband needs a few supercells to form
        excess.append(np.log(4 * sketch.supercell / sketch.cells))
    return np.asarray(sum(np.maximum(part, 0) for part in excess))[:, 0]


def pump_dbm(sketch: Sketch) -> Floats:
    return np.asarray(10 * np.log10(sketch.current**2 * PORT_OHMS / 2 / 1e-3))


def shortfall(sketch: Sketch, found: Forecast, target: Target, fabrication: Fabrication) -> Floats:
    """Return by how many decibels each line misses the gain, the ripple and the hard limits."""
    misses = [target.gain - found.gain, found.ripple - _ripple(target)]
    if target.saturation_power is not None:
        saturation = pump_dbm(sketch)[:, 0] - (found.gain + found.peak) / 2 - COMPRESSION_DB
        misses.append(target.saturation_power - saturation)
    misses.append(_PER_SHOCK * (found.stray - _MOST_STRAY))
    if sketch.layout.matching == "loading":
        # The pump drags its gap along, and is bistable if that brings the edge near to it.
        dragged = _BISTABLE * sketch.layout.side * found.kerr / sketch.numbers["detuning"][:, 0]
        misses.append(_PER_BREACH * (dragged - 1))
    total = sum(np.maximum(miss, 0) for miss in misses)
    return np.asarray(total + _PER_BREACH * breach(sketch, target, fabrication))


def _ripple(target: Target) -> float:
    return _USUAL_RIPPLE if target.ripple is None else max(target.ripple, 0.1)


def doubt(sketch: Sketch, found: Forecast, target: Target) -> Floats:
    """Return what counts against each line beside its shortfall, in decibels."""
    each = _PLAIN_PARTS + sketch.layout.is_diluted + 2 * sketch.layout.has_resonators / sketch.every
    parts = (each * sketch.cells)[:, 0]
    total = _PER_EXCESS_DB * np.maximum(found.gain - target.gain, 0)
    total += _PER_RIPPLE_SHARE * found.ripple / _ripple(target) + _PER_STRAY * found.stray
    total += _PER_PUMP_REFLECTION * found.pump_reflection + _PER_LENGTH * np.log(parts)
    # These two are the roughest of the estimates, so they count half.
    if target.quantum_efficiency is not None:
        total += PER_EFFICIENCY / 2 * np.maximum(target.quantum_efficiency - found.efficiency, 0)
    if target.reflection is not None:
        total += PER_REFLECTION / 2 * np.maximum(found.reflection - target.reflection, 0)
    return np.asarray(total)
