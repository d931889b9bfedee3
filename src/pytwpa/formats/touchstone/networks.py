"""N-ports from Touchstone files and scikit-rf Networks, and results written as both."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.errors import InputError, brief, warn
from pytwpa.base.files import read_text
from pytwpa.circuit.nports import TabulatedNetwork
from pytwpa.formats.touchstone import waves
from pytwpa.formats.touchstone.reader import parse_scattering

if TYPE_CHECKING:
    import skrf


def parse_table(text: str, name: str, extend: str | None) -> TabulatedNetwork:
    frequency, s, impedances, lines = parse_scattering(text, name)
    for k in np.flatnonzero(np.diff(frequency) == 0):
        if (s[k] != s[k + 1]).any():
            raise InputError(
                f"{name}: line {lines[k + 1]} repeats the frequency of line {lines[k]}, with other "
                "values. Remove one of them."
            )
    grid, first = np.unique(frequency, return_index=True)
    try:
        return TabulatedNetwork(grid, s[first], impedances, extend)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def read_table(source: Any, extend: str | None) -> TabulatedNetwork:
    if isinstance(source, str | os.PathLike):
        return parse_table(read_text(source), str(source), extend)
    import skrf

    if not isinstance(source, skrf.Network):
        raise InputError(
            f"An N-port needs a Touchstone file or a scikit-rf Network, not {brief(source)}."
        )
    return _from_network(source, extend)


def _from_network(network: "skrf.Network", extend: str | None) -> TabulatedNetwork:
    if not len(network.f):
        raise InputError("The scikit-rf Network holds no data.")
    if any(mode != "S" for mode in network.port_modes):
        warn(
            "The Network's differential and common modes are each taken as a port to ground. For "
            "its physical ports, call its gmm2se first, or give the Touchstone file itself."
        )
    s, reference = np.asarray(network.s), np.asarray(network.z0, dtype=complex)
    impedances = waves.real_impedances(reference)
    if not waves.is_plain(reference):
        fields = waves.from_waves(s, reference, network.s_def or "power")
        s = waves.scattering(fields, impedances)
    order = np.argsort(network.f)
    return TabulatedNetwork(network.f[order], s[order], impedances, extend)


def to_network(frequency: Floats, s: Complexes, impedances: Floats) -> "skrf.Network":
    import skrf

    grid, first = np.unique(frequency, return_index=True)
    z0 = np.tile(impedances, (len(grid), 1))
    return skrf.Network(
        frequency=skrf.Frequency.from_f(grid, unit="Hz"), s=s[first], z0=z0, name="pytwpa"
    )


def touchstone_text(network: "skrf.Network", suffix: str) -> str:
    """Version 1 has one impedance for all ports, so others need version 2, as .ts always is."""
    if suffix not in (".ts", f".s{network.nports}p"):
        raise InputError(
            f"This result has {network.nports} ports. Name the file .s{network.nports}p or .ts."
        )
    if (lost := ~np.isfinite(network.s).all(axis=(1, 2))).any():
        raise InputError(
            f"Touchstone cannot hold the missing value at {network.f[lost][0]:g} Hz. Move the grid."
        )
    is_plain = suffix != ".ts" and (network.z0 == network.z0[0, 0]).all()
    return str(
        network.write_touchstone(
            return_string=True, skrf_comment=False, version="1.0" if is_plain else "2.0"
        )
    )
