"""The figures that are measured in a fridge, most of them by turning the pump on and off."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pytwpa.analysis.figures import Band, band_means
from pytwpa.base.arrays import Floats
from pytwpa.base.constants import BOLTZMANN, PLANCK
from pytwpa.base.errors import collected_warnings
from pytwpa.base.stored import values_of
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.drives import Drives, incident_current, split_drives
from pytwpa.solver.api import simulate
from pytwpa.solver.model.laws import sample_laws
from pytwpa.solver.model.sampling import Sampling, slope_sampling
from pytwpa.solver.pump.state import Problem, SteadyState
from pytwpa.solver.result import Result
from pytwpa.solver.signal.linearised import occupation

UNITS = {
    "pump_dbm": "dBm",
    "on_off_gain_db": "dB",
    "insertion_loss_db": "dB",
    "isolation_db": "dB",
    "peak_current_share": "1",
    "pump_leakage_dbm": "dBm",
    "snr_improvement_db": "dB",
}
Ports = tuple[int, int]  # out, then in


def _dbm(watts: float) -> float:
    return float(10 * np.log10(watts / 1e-3 + 1e-300))


def pump_power_dbm(problem: Problem) -> float:
    """Return the power of all the pumps together, as it reaches the chip."""
    ports = problem.circuit.ports
    return _dbm(
        sum(
            abs(incident_current(pump, ports[pump.port])) ** 2 * ports[pump.port] / 2
            for pump in problem.pumps
        )
    )


def fine_sampling(steady: SteadyState) -> Sampling:
    return slope_sampling(steady.modes, steady.refinement + 1, 0 * steady.modes.coordinates[:1])


def peak_share(steady: SteadyState) -> float:
    """Return the highest current in any nonlinear element, as a share of its critical one."""
    network = steady.problem.network
    sampling, offset = fine_sampling(steady).currents_alone, steady.problem.dc_state.phase
    extremes = sample_laws(network, offset, steady.x, sampling, 1, extremes=True)[2]
    # Every law's share rises with the size of its phase.
    shares = network.laws.peak_shares(network.law_parameters, abs(extremes[:, :2]))
    return float(shares.max(initial=0))


def _leakage_dbm(steady: SteadyState, port: int) -> float:
    problem = steady.problem
    tones = [steady.modes.fundamental(k) for k in range(len(problem.frequencies))]
    waves = steady.outgoing()[problem.network.port_index(port), tones]
    return _dbm((abs(waves) ** 2).sum() * problem.circuit.ports[port] / 2)


def unpumped(
    circuit: Circuit,
    drives: Drives,
    signal: Floats,
    ports: Ports,
    options: Mapping[str, Any],
    threads: int | None,
    *,
    noise: bool,
) -> Result:
    """Simulate with the pumps off and the biases on. `options` give the temperatures."""
    baths = {
        key: options[key] for key in ("port_temperature", "loss_temperature") if key in options
    }
    with collected_warnings():  # the pumped result has warned of the same circuit and bias
        return simulate(
            circuit,
            split_drives(drives)[1],
            signal,
            out_ports=ports[:1],
            noise=noise,
            threads=threads,
            **baths,
        )


def system_noise(result: Result, ports: Ports, next_kelvin: float) -> tuple[Floats, Floats]:
    """Return in photons at the input the chip's noise, with the input's own, and the next stage's.

    The next amplifier's noise is divided by the chip's gain (Friis, Proc. IRE 32, 419 (1944)).
    """
    frequency = result.frequency
    kelvin = values_of(result, "port_temperature")[values_of(result, "in_port") == ports[1]]
    own = result.added_noise(*ports) + occupation(frequency, kelvin) + 0.5
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        photons = BOLTZMANN * next_kelvin / (PLANCK * frequency)
        return own, photons * 10 ** (-result.gain_db(*ports) / 10)


def snr_improvement_db(on: Result, off: Result, ports: Ports, next_kelvin: float) -> Floats:
    """Return how much the ratio of signal to noise rises when the pump is turned on."""
    before, after = (np.add(*system_noise(result, ports, next_kelvin)) for result in (off, on))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(10 * np.log10(before / after))


def fridge_figures(
    steady: SteadyState,
    on: Result,
    off: Result,
    ports: Ports,
    band: Band | None,
    next_kelvin: float | None,
) -> dict[str, float]:
    """Return the figures that `UNITS` names, with NaN for those that do not apply.

    Curves are averaged in decibels, over the same band as the mean gain.
    """
    out, into = ports
    gain, through = on.gain_db(*ports), off.gain_db(*ports)
    with np.errstate(invalid="ignore"):
        curves = {"on_off_gain_db": gain - through, "insertion_loss_db": -through}
    if out != into and into in values_of(on, "out_port"):
        curves["isolation_db"] = -on.gain_db(into, out)
    if next_kelvin is not None:
        curves["snr_improvement_db"] = snr_improvement_db(on, off, ports, next_kelvin)
    found = dict.fromkeys(UNITS, np.nan) | band_means(on.frequency, gain, curves, band)
    if len(steady.problem.network.nonlinear):
        found["peak_current_share"] = peak_share(steady)
    if steady.problem.pumps and steady.x.any():
        found["pump_dbm"] = pump_power_dbm(steady.problem)
        found["pump_leakage_dbm"] = _leakage_dbm(steady, into)
    return found
