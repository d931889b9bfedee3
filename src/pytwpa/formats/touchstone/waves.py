"""Any description of a linear N-port, turned into S at real reference impedances.

Every description gives the ports' voltages and currents under N independent drives, as the columns
of two matrices. S follows from those with no detour through Z or Y, which a plain wire lacks.
Arrays are [frequency, port, drive], and references are [frequency, port].
"""

from typing import NamedTuple

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.errors import InputError

DEFINITIONS = ("power", "pseudo", "traveling")
STANDARD_IMPEDANCE = 50.0


class Fields(NamedTuple):
    voltage: Complexes
    current: Complexes


class PortMode(NamedTuple):
    """A row of a mixed-mode matrix."""

    kind: str  # "s" for single-ended, "d" for differential, "c" for common
    ports: tuple[int, ...]  # from 0, the positive one first


def is_plain(reference: Complexes) -> bool:
    """Whether the references are real and constant, so that all wave definitions agree."""
    is_resistive = (reference.imag == 0) & (reference.real > 0)
    return bool(is_resistive.all() and (reference == reference[0]).all())


def real_impedances(reference: Complexes) -> Floats:
    """Keep plain references, and put 50 Ω at every port in place of any others."""
    if is_plain(reference):
        return np.asarray(reference[0].real)
    return np.full(reference.shape[1], STANDARD_IMPEDANCE)


def from_waves(s: Complexes, reference: Complexes, definition: str) -> Fields:
    """Drive each port in turn with a unit wave."""
    z = reference[:, :, None]
    incident = np.eye(s.shape[1], dtype=complex)
    # A mode below its cutoff has an imaginary impedance, which only traveling waves can describe.
    usable = z != 0 if definition == "traveling" else z.real > 0
    if not (usable & np.isfinite(z)).all():
        raise InputError(
            f"a reference impedance is out of range for {definition} waves. Renormalise the data "
            "to 50 ohm where they were made."
        )
    if definition == "traveling":  # a, b = (V ± ZI) / 2√Z
        return Fields((incident + s) * np.sqrt(z), (incident - s) / np.sqrt(z))
    root = np.sqrt(z.real)
    if definition == "pseudo":  # Marks and Williams: a, b = (V ± ZI) √Re Z / 2|Z|
        scale = abs(z) / root
        return Fields((incident + s) * scale, (incident - s) * scale / z)
    # Kurokawa: a = (V + ZI) / 2√Re Z, and b = (V − Z*I) / 2√Re Z
    return Fields((z.conj() * incident + z * s) / root, (incident - s) / root)


def from_immittance(matrix: Complexes, parameter: str, unit: Complexes) -> Fields:
    """Read Z, Y, H or G, whose voltages are in units of √unit and currents of 1/√unit."""
    driven_by_current = {"z": [True], "y": [False], "h": [True, False], "g": [False, True]}
    by_current = np.array(driven_by_current[parameter])[:, None]
    drive, root = np.eye(matrix.shape[1], dtype=complex), np.sqrt(unit)[:, :, None]
    voltage = np.where(by_current, matrix, drive) * root
    current = np.where(by_current, drive, matrix) / root
    return Fields(voltage, np.asarray(current, dtype=complex))


def mode_references(reference: Complexes, modes: list[PortMode]) -> Complexes:
    """A pair of ports is in series for its differential mode, and in parallel for its common."""
    for mode in modes:
        if (reference[:, mode.ports[0]] != reference[:, mode.ports[-1]]).any():
            raise InputError(
                f"ports {mode.ports[0] + 1} and {mode.ports[-1] + 1} form a mixed-mode pair, so "
                "they need the same reference impedance."
            )
    factors = [{"s": 1, "d": 2, "c": 0.5}[mode.kind] for mode in modes]
    return np.asarray(reference[:, [mode.ports[0] for mode in modes]] * factors)


def single_ended(fields: Fields, modes: list[PortMode]) -> Fields:
    """V± = Vc ± Vd/2, and I± = Ic/2 ± Id."""
    voltage, current = np.zeros((2, len(modes), len(modes)))
    for column, mode in enumerate(modes):
        rows = list(mode.ports)
        voltage[rows, column] = {"s": [1.0], "d": [0.5, -0.5], "c": [1.0, 1.0]}[mode.kind]
        current[rows, column] = {"s": [1.0], "d": [1.0, -1.0], "c": [0.5, 0.5]}[mode.kind]
    return Fields(voltage @ fields.voltage, current @ fields.current)


def scattering(fields: Fields, impedances: Floats) -> Complexes:
    """Solve S·a = b for the waves at these real impedances."""
    root = np.sqrt(impedances)[:, None]
    incident = fields.voltage / root + fields.current * root
    outgoing = fields.voltage / root - fields.current * root
    try:
        transposed = np.linalg.solve(incident.swapaxes(1, 2), outgoing.swapaxes(1, 2))
    except np.linalg.LinAlgError:
        raise InputError(
            "it has no S-parameters, since a negative resistance cancels a port's own. Check the "
            "data's signs."
        ) from None
    return np.asarray(transposed.swapaxes(1, 2), dtype=complex)
