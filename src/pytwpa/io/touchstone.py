"""Touchstone files, through scikit-rf. Its Network(path) would try to unpickle, so it is not
used.
"""

import io
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import skrf

from pytwpa._arrays import Complexes, Floats
from pytwpa._errors import InputError, brief
from pytwpa.circuit.nports import Table
from pytwpa.io.files import read_text


def parse_network(text: str, name: str) -> skrf.Network:
    source = io.StringIO(
        "\n".join(line.strip() for line in text.splitlines() if line.strip()) + "\n"
    )
    source.name = Path(name).name.lower()
    network = skrf.Network()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            network.read_touchstone(source)
    except Exception as error:  # scikit-rf has no error type of its own
        raise InputError(
            f"{name} is not a Touchstone file that can be read ({brief(str(error))}). Check that "
            "its suffix gives the number of ports, that decimals use a point, and that no row is "
            "cut short."
        ) from None
    if not len(network.f):
        raise InputError(f"{name} holds no data.")
    return network


def _table(network: skrf.Network, extend: str | None) -> Table:
    z0 = np.asarray(network.z0)
    if z0.imag.any() or (z0 != z0[0]).any():
        network = network.copy()
        network.renormalize(50.0)
    return Table(network.f, network.s, np.asarray(network.z0)[0].real, extend)


def parse_table(text: str, name: str, extend: str | None) -> Table:
    network = parse_network(text, name)
    try:
        return _table(network, extend)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def read_table(source: Any, extend: str | None) -> Table:
    if isinstance(source, str | os.PathLike):
        return parse_table(read_text(source), str(source), extend)
    if not isinstance(source, skrf.Network):
        raise InputError(
            f"An N-port needs a Touchstone file or a scikit-rf Network, not {brief(source)}."
        )
    return _table(source, extend)


def to_network(frequency: Floats, s: Complexes, impedances: Floats) -> skrf.Network:
    grid, first = np.unique(frequency, return_index=True)
    z0 = np.tile(impedances, (len(grid), 1))
    return skrf.Network(
        frequency=skrf.Frequency.from_f(grid, unit="Hz"), s=s[first], z0=z0, name="pytwpa"
    )


def touchstone_text(network: skrf.Network, suffix: str) -> str:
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
