"""Turns solved rows of S into a labelled result, with its noise figures."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pytwpa.base import checks
from pytwpa.base.arrays import Floats
from pytwpa.base.stored import Variable, stamp, with_origin
from pytwpa.base.units import show
from pytwpa.circuit.drives import incident_current
from pytwpa.solver import backend
from pytwpa.solver.model.network import Network
from pytwpa.solver.model.tones import Order
from pytwpa.solver.provenance import CircuitRun
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.result import Result, ResultAttributes
from pytwpa.solver.signal.linearised import Linearised, occupation
from pytwpa.solver.signal.outputs import Solved
from pytwpa.solver.signal.scattering import (
    Outputs,
    Scattered,
    Status,
    is_signal_or_idler,
    sideband_frequencies,
    weighted_power,
)
from pytwpa.solver.truncation import Choice

_PAIR = ("frequency", "out_port", "in_port")


@dataclass(frozen=True, eq=False)
class Baths:
    """The temperatures, in kelvin, of each port and of the losses."""

    ports: Floats
    loss: float

    @classmethod
    def parse(cls, network: Network, ports: float | Mapping[int, float], loss: float) -> "Baths":
        kelvin = np.zeros(len(network.port_numbers))
        by_port = (
            ports if isinstance(ports, Mapping) else dict.fromkeys(network.port_numbers, ports)
        )
        for port, value in by_port.items():
            kelvin[network.port_index(port)] = checks.not_negative(value, "port_temperature")
        of_losses = checks.not_negative(loss, "loss_temperature")
        if network.two_level:
            network.two_level.require_temperature(loss)
            of_losses = network.two_level.temperature
        return cls(kelvin, of_losses)


def labelled_result(
    choice: Choice,
    solved: Solved,
    signal: Floats,
    baths: Baths,
    notes: list[str],
    unstable: list[str],
) -> Result:
    system, outputs, scattered = solved.system, solved.outputs, solved.scattered
    steady, network, labels, status = choice.steady, system.network, system.labels, solved.status
    numbers, tones = np.array(network.port_numbers), labels.shape[1]
    mode_names = labels[:, 0] if tones == 1 else np.arange(len(labels))
    s = scattered.s.reshape(
        len(signal), len(outputs.ports), len(outputs.modes), len(numbers), len(labels)
    )
    centre = system.centre
    row = int(np.searchsorted(outputs.modes, centre))
    gain = abs(s[:, :, row, :, centre]) ** 2
    with np.errstate(divide="ignore"):
        gain_db = 10 * np.log10(gain)
    flags = {
        "flag_values": np.arange(len(Status), dtype=np.int8),
        "flag_meanings": " ".join(x.name.lower() for x in Status),
    }
    variables = {
        "frequency": Variable(("frequency",), signal, "Hz"),
        "out_port": Variable(("out_port",), numbers[outputs.ports]),
        "out_mode": Variable(("out_mode",), mode_names[outputs.modes]),
        "in_port": Variable(("in_port",), numbers),
        "in_mode": Variable(("in_mode",), mode_names),
        "s": Variable(
            ("frequency", "out_port", "out_mode", "in_port", "in_mode"),
            s,
            "1",
            {"long_name": "S in photon amplitudes"},
        ),
        "gain_db": Variable(_PAIR, gain_db, "dB"),
        "commutation_error": Variable(("frequency",), scattered.commutation, "1"),
        "status": Variable(("frequency",), status, None, flags),
        "sideband_offset": Variable(("in_mode",), system.offsets, "Hz"),
        "port_impedance": Variable(("in_port",), 1 / network.port_conductance, "ohm"),
        "port_temperature": Variable(("in_port",), baths.ports, "K"),
    }
    if tones:
        variables["sideband_order"] = Variable(("in_mode", "tone"), labels)
    if solved.is_coupled is not None:
        coupled = solved.is_coupled.astype(np.int8)
        variables["sideband_coupled"] = Variable(("frequency", "in_mode"), coupled)
    if len(outputs.noisy_modes):
        variables |= _noise(system, signal, outputs, baths, scattered, gain, row, centre)
        variables["noise_mode"] = Variable(
            ("noise_mode",), mode_names[outputs.modes[outputs.noisy_modes]]
        )
    variables |= _drives(steady)
    if (lost := signal[status == Status.SINGULAR]).size:
        notes = [
            *notes,
            f"{len(lost)} frequencies, the first at {show(lost[0], 'Hz', 9)}, have no finite "
            "answer and hold NaN: a lossless resonance, or the threshold of oscillation, lies "
            "exactly there. Move the grid.",
        ]
    attributes = ResultAttributes(
        harmonics=_order_attribute(steady.modes.truncation.value),
        sidebands=_order_attribute(choice.sidebands.value),
        max_order=steady.modes.truncation.total,
        dc=int(steady.modes.dc and bool(tones)),
        odd_laws=int(steady.modes.odd),
        truncation_error_db=float(choice.error_db),
        loss_temperature=baths.loss,
        newton_steps=steady.steps,
        pump_solver=steady.solver,
        solver=solved.solver,
        instruction_set=backend.instruction_set(),
        notes="\n".join([*steady.notes, *notes, *unstable]),
        oscillates=len(unstable),
        stable=-1,
    )
    origin = _origin(choice, system, signal, outputs, baths)
    return with_origin(Result(variables, {**stamp("result"), **attributes}), origin)


def _origin(
    choice: Choice, system: Linearised, signal: Floats, outputs: Outputs, baths: Baths
) -> CircuitRun:
    """The truncation is the one that was used, since a later release might settle on another."""
    problem, numbers = choice.steady.problem, list(system.network.port_numbers)
    solver: dict[str, Any] = {"max_order": problem.max_order, "dc": problem.dc}
    if problem.pumps:
        solver["harmonics"] = choice.steady.modes.truncation.value
        solver["sidebands"] = choice.sidebands.value
    if choice.chosen_again:
        solver |= dict.fromkeys(choice.chosen_again) | {"tolerance": problem.tolerance}
    tables = {"solver": {key: value for key, value in solver.items() if value is not None}}
    if baths.loss or baths.ports.any():
        tables["noise"] = {
            "port_temperature": dict(zip(map(str, numbers), baths.ports.tolist(), strict=True)),
            "loss_temperature": baths.loss,
        }
    keywords: dict[str, Any] = {}
    if len(outputs.ports) < len(numbers):
        keywords["out_ports"] = [numbers[index] for index in outputs.ports]
    if not len(outputs.noisy_modes):
        keywords["noise"] = False
    # Modes that were named are all kept, and all noisy.
    is_named = len(outputs.modes) < len(system.labels) or (
        len(outputs.noisy_modes) > is_signal_or_idler(system.labels).sum()
    )
    if is_named:
        keywords["out_modes"] = system.labels[outputs.modes].tolist()
    return CircuitRun(
        problem.circuit, problem.pumps, problem.biases, signal.copy(), tables, keywords
    )


def _order_attribute(order: Order) -> Any:
    return order if isinstance(order, int) else np.array(order)


def _noise(
    system: Linearised,
    signal: Floats,
    outputs: Outputs,
    baths: Baths,
    scattered: Scattered,
    gain: Floats,
    row: int,
    centre: int,
) -> dict[str, Variable]:
    """Return the symmetrised noise: each input carries its occupation plus half a photon.

    See C. M. Caves, Phys. Rev. D 26, 1817 (1982), and "Noise" in docs/theory.md. `row` is the
    signal's index among the output modes, and `centre` its index among the inputs.
    """
    ports, kept = len(outputs.ports), len(outputs.noisy_modes)
    frequency = sideband_frequencies(signal, system.offsets)[0]
    carried = occupation(frequency[:, None], baths.ports[:, None]) + 0.5
    weight = carried.reshape(len(signal), -1)
    rows = scattered.s.reshape(len(signal), ports, len(outputs.modes), -1)
    loss = np.zeros((len(signal), 3, ports, kept, kept), dtype=complex)
    if system.network.lossy:
        loss = np.einsum(
            "fkpipj->fkpij", scattered.loss.reshape(len(signal), 3, ports, kept, ports, kept)
        )
    covariance = (loss[:, 0] + loss[:, 1]) / 2 + loss[:, 2]
    for i, first in enumerate(outputs.noisy_modes):
        weighted = rows[:, :, first] * weight[:, None]
        for j, second in enumerate(outputs.noisy_modes):
            covariance[:, :, j, i] += np.vecdot(weighted, rows[:, :, second])
    at = int(np.searchsorted(outputs.noisy_modes, row))
    total = weighted_power(rows[:, :, row], np.ones_like(weight)[..., None])[..., 0]
    total += (loss[:, 0, :, at, at] + loss[:, 1, :, at, at]).real
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        # An ideal amplifier's gain/total is 1/(2 − 1/gain), and an ideal attenuator is held to 1.
        efficiency = gain / total[:, :, None] * np.where(gain > 1, 2 - 1 / gain, 1)
        added = covariance[:, :, at, at].real[:, :, None] / gain - carried[:, None, :, centre]
    return {
        "quantum_efficiency": Variable(
            _PAIR, efficiency, "1", {"long_name": "QE relative to the ideal"}
        ),
        "added_noise": Variable(_PAIR, added, "photons"),
        "noise_covariance": Variable(
            ("frequency", "out_port", "noise_mode", "other_noise_mode"), covariance, "photons"
        ),
    }


def _drives(steady: SteadyState) -> dict[str, Variable]:
    problem, modes = steady.problem, steady.modes
    variables = {}
    if biases := problem.biases:
        variables["bias_current"] = Variable(
            ("bias",), np.array([float(b.current) for b in biases]), "A"
        )
        variables["bias_port"] = Variable(("bias",), np.array([b.port for b in biases]))
    if not (pumps := problem.pumps):
        return variables
    ports, single = problem.circuit.ports, len(problem.frequencies) == 1
    variables |= {
        "pump_frequency": Variable(("pump",), np.array([float(p.frequency) for p in pumps]), "Hz"),
        "pump_current": Variable(
            ("pump",), np.array([abs(incident_current(p, ports[p.port])) for p in pumps]), "A"
        ),
        "pump_phase": Variable(("pump",), np.array([float(p.phase) for p in pumps]), "rad"),
        "pump_port": Variable(("pump",), np.array([p.port for p in pumps])),
        "tone_frequency": Variable(("tone",), problem.frequencies, "Hz"),
        "harmonic": Variable(
            ("harmonic",), modes.labels[:, 0] if single else np.arange(len(modes.labels))
        ),
        "harmonic_order": Variable(("harmonic", "tone"), modes.labels),
        "harmonic_frequency": Variable(("harmonic",), modes.frequencies, "Hz"),
        "pump_output": Variable(
            ("in_port", "harmonic"), steady.outgoing(), "A", {"long_name": "outgoing peak current"}
        ),
    }
    if len(power := steady.line_power()):
        variables["cell"] = Variable(("cell",), np.arange(1, len(power) + 1))
        variables["pump_power"] = Variable(("cell", "harmonic"), power, "W")
    return variables
