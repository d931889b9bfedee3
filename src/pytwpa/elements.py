"""Parts for `Cell`, which combine with `+` in series and `|` in parallel, and N-ports for `join`.

Values are in SI units. Flux is in flux quanta, h/2e.
"""

import os
from collections.abc import Sequence
from typing import Any

from pytwpa.base import checks
from pytwpa.base.constants import PHI0
from pytwpa.base.errors import InputError
from pytwpa.circuit.arms import Arm
from pytwpa.circuit.bias import taylor_equivalent
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.joining import nport_elements
from pytwpa.circuit.kinds import Kind
from pytwpa.circuit.nports import TransmissionLine
from pytwpa.circuit.parts import Leaf, Part, in_parallel
from pytwpa.formats.touchstone.networks import read_table

__all__ = [
    "Part",
    "capacitor",
    "dc_squid",
    "inductor",
    "junction",
    "kinetic",
    "n_port",
    "resistor",
    "rf_squid",
    "snail",
    "taylor",
    "taylor_expansion",
    "transmission_line",
]


def resistor(resistance: float) -> Part:
    """A resistor. It adds noise at the loss temperature."""
    return Leaf(Kind.RESISTOR, (checks.real(resistance, "resistance"),))


def inductor(inductance: float) -> Part:
    """A linear inductor."""
    return Leaf(Kind.INDUCTOR, (checks.real(inductance, "inductance"),))


def capacitor(
    capacitance: float,
    *,
    loss_tangent: float = 0.0,
    tls_loss_tangent: float = 0.0,
    tls_critical_voltage: float | None = None,
    tls_temperature: float = 0.0,
) -> Part:
    """A capacitor of complex value C/(1 + j·loss_tangent).

    Two-level systems add tls_loss_tangent·tanh(hf/2kT)/√(1 + (V/tls_critical_voltage)²) to the
    loss tangent, for a tone of frequency f and peak voltage V. T is `tls_temperature`, in kelvin,
    which is then the `loss_temperature` of the whole circuit.
    """
    tangent = checks.not_negative(loss_tangent, "loss_tangent")
    real = checks.real(capacitance, "capacitance") / (1 + tangent**2)
    cold_tangent = checks.not_negative(tls_loss_tangent, "tls_loss_tangent")
    kelvin = checks.not_negative(tls_temperature, "tls_temperature")
    if tls_critical_voltage is None:
        if cold_tangent or kelvin:
            raise InputError(
                "Loss from two-level systems needs tls_critical_voltage, the peak voltage at which "
                "it begins to saturate."
            )
        return Leaf(Kind.CAPACITOR, (real, real * tangent))
    voltage = checks.positive(tls_critical_voltage, "tls_critical_voltage")
    return Leaf(Kind.CAPACITOR, (real, real * tangent, cold_tangent, voltage, kelvin))


def junction(
    critical_current: float,
    *,
    count: int = 1,
    harmonics: Sequence[float] | None = None,
    flux: float = 0.0,
) -> Part:
    """I = Ic·sin(φ/count) for a chain, or Ic·Σ harmonics[n − 1]·sin nφ.

    `flux` threads the loop that this junction closes.
    """
    inductance = PHI0 / checks.positive(critical_current, "critical_current")
    flux, count = checks.real(flux, "flux"), checks.whole(count, "count", 1)
    if harmonics is not None and count > 1:
        raise InputError("Give count or harmonics, not both. Add the junctions in series with +.")
    if harmonics is not None:
        return Leaf(
            Kind.HARMONIC, (inductance, *(checks.real(a, "harmonics") for a in harmonics)), flux
        )
    return (
        Leaf(Kind.CHAIN, (inductance, count), flux)
        if count > 1
        else Leaf(Kind.JUNCTION, (inductance,), flux)
    )


def kinetic(
    inductance: float, scaling_current: float, *, quartic_current: float | None = None
) -> Part:
    """L(I) = L0·(1 + (I/scaling_current)² + (I/quartic_current)⁴), exactly."""
    values = [
        checks.real(inductance, "inductance"),
        checks.real(scaling_current, "scaling_current"),
    ]
    if quartic_current is not None:
        values.append(checks.real(quartic_current, "quartic_current"))
    return Leaf(Kind.KINETIC, tuple(values))


def taylor(inductance: float, coefficients: Sequence[float]) -> Part:
    """L(φ) = L0·(1 + c1·φ + c2·φ² + …), with 1/L cut after the last coefficient given."""
    return Leaf(
        Kind.TAYLOR, tuple(checks.real(x, "a Taylor value") for x in (inductance, *coefficients))
    )


def rf_squid(critical_current: float, beta: float, *, flux: float = 0.0) -> Part:
    """A junction beside the inductor beta·φ0/Ic."""
    loop = (
        checks.positive(beta, "beta") * PHI0 / checks.positive(critical_current, "critical_current")
    )
    return junction(critical_current, flux=flux) | inductor(loop)


def dc_squid(critical_current: float, *, asymmetry: float = 0.0, flux: float = 0.0) -> Part:
    """Two junctions, Ic·(1 ± asymmetry)/2, in a loop of negligible inductance."""
    if abs(checks.real(asymmetry, "asymmetry")) >= 1:
        raise InputError(f"asymmetry must lie between -1 and 1, not at {asymmetry:g}.")
    half, flux = (
        checks.positive(critical_current, "critical_current") / 2,
        checks.real(flux, "flux"),
    )
    return junction(half * (1 + asymmetry)) | junction(
        half * (1 - asymmetry), flux=flux - round(flux)
    )


def snail(critical_current: float, ratio: float, *, count: int = 3, flux: float = 0.0) -> Part:
    """`count` junctions of Ic in series, beside one of ratio·Ic."""
    small = checks.positive(ratio, "ratio") * checks.positive(critical_current, "critical_current")
    return junction(small, flux=flux) | junction(critical_current, count=count)


def taylor_expansion(part: Part, order: int, *, dc_current: float = 0.0) -> Part:
    """The Taylor law of an element or loop about the state that its flux and `dc_current` set."""
    members = in_parallel(part)
    arms = [member for member in members if Arm.of(member)]
    closes_loop = len(arms) > 1  # only then may an element have an inductor in series
    is_plain = [
        isinstance(member, Leaf) or (closes_loop and _is_bare_arm(member)) for member in members
    ]
    if not arms or not all(is_plain):
        raise InputError("Only inductive elements directly in parallel have a Taylor expansion.")
    if checks.whole(order, "order", 1) > 20:
        raise InputError("order must be at most 20. Use the exact law instead.")
    return taylor_equivalent(part, checks.real(dc_current, "dc_current"), order)


def _is_bare_arm(part: Part) -> bool:
    arm = Arm.of(part)
    return arm is not None and not arm.bridge


def transmission_line(
    impedance: float,
    delay: float,
    *,
    loss_tangent: float = 0.0,
    skin_loss_db: float = 0.0,
    port_impedance: float = 50.0,
) -> Circuit:
    """A two-port TEM line. `skin_loss_db` is its conductor loss at 1 GHz, which grows as √f."""
    ports = [checks.positive(port_impedance, "port_impedance")] * 2
    return Circuit(
        nport_elements("TL", TransmissionLine(impedance, delay, loss_tangent, skin_loss_db), ports)
    )


def n_port(source: str | os.PathLike[str] | Any, *, extend: str | None = None) -> Circuit:
    """A block from a Touchstone file or a scikit-rf Network, with a port for each of its own.

    Outside its data the block is an error, unless `extend` is "hold" (the nearest data),
    "matched" (absorbs all), "open" or "short".
    """
    table = read_table(source, extend)
    return Circuit(nport_elements("SP", table, table.impedances.tolist()))
