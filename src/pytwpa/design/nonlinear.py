"""The nonlinear element of a design, and its place in a synthesised branch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pytwpa import elements
from pytwpa.base.constants import PHI0, TWO_PI
from pytwpa.base.errors import SynthesisError
from pytwpa.base.units import show
from pytwpa.circuit.bias import slope_series
from pytwpa.circuit.kinds import JOSEPHSON, LAWS, Kind
from pytwpa.circuit.parts import (
    Group,
    Leaf,
    Part,
    combine,
    in_parallel,
    leaves,
    map_leaves,
    scaled_impedance,
)
from pytwpa.design import schema

_SAME = 1e-6  # inductances this close leave no linear rest
# Of each arm of a loop, in the order that `elements` makes them. A SNAIL's large junctions are
# its second.
_PARASITIC_SHARES = {"rf_squid": (1, 0), "dc_squid": (0.5, 0.5), "snail": (0, 1)}


@dataclass(frozen=True)
class Nonlinear:
    part: Part  # with its capacitance
    inductance: float  # at its bias
    quadratic: float  # s1 and s2 of 1/L(φ) = (1 + s1·φ + s2·φ² + …)/L
    kerr: float
    dc_current: float  # that the circuit must supply
    flux: float


def build_element(spec: schema.Element, *, keeps_flux: bool = False) -> Nonlinear:
    """keeps_flux: a flux of zero that is stated stays in the circuit, and so has a gradient."""
    flux = spec.flux
    if flux == "kerr_free" or (flux is None and spec.kind in ("rf_squid", "snail")):
        flux = kerr_free_flux(spec)
    part = _loop(spec, flux or 0.0, keeps_flux=keeps_flux and flux is not None)
    slope = slope_series(part, spec.dc_current, 2)
    capacitance = spec.capacitance
    if spec.plasma_frequency is not None:
        capacitance = _josephson_stiffness(part) / (TWO_PI * spec.plasma_frequency) ** 2
    bridge = [] if capacitance is None else [elements.capacitor(capacitance)]
    if spec.subgap_resistance is not None:
        bridge.append(elements.resistor(spec.subgap_resistance))
    supplied = spec.dc_current
    if spec.law == "taylor" and (spec.kind != "taylor" or spec.order or supplied):
        order = spec.order or (2 if spec.kind == "kinetic" else 4)
        part, supplied = elements.taylor_expansion(part, order, dc_current=spec.dc_current), 0.0
    elif spec.kind == "rf_squid" and spec.parasitic_inductance:
        # They belong to the junction, and so lie behind the parasitic inductance.
        across, bridge = bridge, []
        part = map_leaves(part, lambda leaf: _bridged(leaf, across))
    part = combine([part, *bridge], in_series=False)
    return Nonlinear(
        part,
        float(1 / slope[0]),
        float(slope[1] / slope[0]),
        float(slope[2] / slope[0]),
        supplied,
        flux or 0.0,
    )


def _bridged(leaf: Leaf, across: list[Part]) -> Part:
    return combine([leaf, *across], in_series=False) if leaf.kind in JOSEPHSON else leaf


def mean_element(cells: Sequence[Nonlinear | None], *, in_shunt: bool) -> Nonlinear | None:
    """Return the one element that, in every cell, would mix long waves as these do.

    Elements in series share a current, so each one's phase goes as its inductance. Those in shunt
    share a phase. Opposite fluxes cancel each other's three-wave mixing.
    """
    present = [element for element in cells if element is not None]
    if not present:
        return None
    inductance, quadratic, kerr = np.array([(e.inductance, e.quadratic, e.kerr) for e in present]).T
    weight = 1 / inductance if in_shunt else inductance
    mean = weight.sum() / len(cells)
    share, phase = weight / weight.sum(), 1.0 if in_shunt else inductance / mean
    return replace(
        present[0],
        inductance=float(1 / mean if in_shunt else mean),
        quadratic=float(share @ (quadratic * phase)),
        kerr=float(share @ (kerr * phase**2)),
    )


def linear_stand_in(element: Nonlinear, factor: float) -> Part:
    """Return the element's inductance times `factor`, beside its capacitance."""
    capacitors = [leaf for leaf in leaves(element.part) if leaf.kind == Kind.CAPACITOR]
    return combine([elements.inductor(factor * element.inductance), *capacitors], in_series=False)


def _josephson_stiffness(part: Part) -> float:
    """Return Σ 1/Lj over the junctions, each unbiased."""
    stiffness = 0.0
    for leaf in leaves(part):
        if leaf.kind in JOSEPHSON:
            count = float(LAWS[leaf.kind].in_series(np.array(leaf.values)))
            stiffness += 1 / (leaf.values[0] * count)
    return stiffness


def _loop(spec: schema.Element, flux: float, *, keeps_flux: bool = False) -> Part:
    """Return the element's inductive parts, with any parasitic inductance."""
    arms = list(in_parallel(_ideal_loop(spec, flux)))
    if keeps_flux:
        threaded = arms[spec.kind == "dc_squid"]
        assert isinstance(threaded, Leaf)
        arms[spec.kind == "dc_squid"] = replace(threaded, keeps_flux=True)
    if spec.parasitic_inductance:
        for rank, share in enumerate(_PARASITIC_SHARES[spec.kind]):
            if share:
                arms[rank] += elements.inductor(share * spec.parasitic_inductance)
    return combine(arms, in_series=False)


def _ideal_loop(spec: schema.Element, flux: float) -> Part:
    critical, inductance = spec.critical_current or 0.0, spec.inductance or 0.0
    match spec.kind:
        case "kinetic":
            return elements.kinetic(
                inductance, spec.scaling_current or 0.0, quartic_current=spec.quartic_current
            )
        case "junction":
            return elements.junction(critical, count=spec.count or 1, harmonics=spec.harmonics)
        case "rf_squid":
            return elements.rf_squid(critical, spec.beta or 0.0, flux=flux)
        case "dc_squid":
            return elements.dc_squid(critical, asymmetry=spec.asymmetry, flux=flux)
        case "snail":
            return elements.snail(critical, spec.ratio or 0.0, count=spec.count or 3, flux=flux)
        case "taylor":
            return elements.taylor(inductance, spec.coefficients or [])


def kerr_free_flux(spec: schema.Element) -> float:
    """Return the least flux, in flux quanta, at which the current has no φ³ term."""
    if spec.beta and spec.critical_current and not spec.parasitic_inductance:  # an ideal rf-SQUID
        return (math.pi / 2 + spec.beta * (1 - spec.dc_current / spec.critical_current)) / TWO_PI
    from scipy.optimize import brentq

    def kerr(flux: float) -> float:
        return float(slope_series(_loop(spec, flux), spec.dc_current, 2)[2]) * PHI0

    try:
        # Widen the bracket by stages, since a loop may have no stable state near half a quantum.
        for upper in (0.3, 0.4, 0.45, 0.499):
            if kerr(0) * kerr(upper) < 0:
                return float(brentq(kerr, 0, upper, xtol=1e-14))
    except SynthesisError:
        pass
    raise SynthesisError(
        f"element.flux: this {spec.kind} has no stable Kerr-free point. Give the flux as a number; "
        "a SNAIL has one for a ratio between 1/count³ and 1/count."
    )


def embed(element: Nonlinear, branch: Part, weight: float, name: str) -> Part:
    """Put the element, scaled by `weight`, in place of an inductor, with the linear rest in series.

    An inductor outside any resonator is preferred, since it carries the line's current at every
    frequency.
    """
    members = branch.members if isinstance(branch, Group) else (branch,)
    inductors = [leaf for leaf in leaves(branch) if leaf.kind == Kind.INDUCTOR]
    bare = [leaf for leaf in inductors if any(leaf is member for member in members)]
    if not inductors:
        other = "shunt" if name == "series" else "series"
        raise SynthesisError(
            f"The {name} branch has no inductor for the element to replace. Set element.branch = "
            f'"{other}".'
        )
    host = max(bare or inductors, key=lambda leaf: leaf.values[0])
    rest = host.values[0] - weight * element.inductance
    if rest < -_SAME * host.values[0]:
        raise SynthesisError(
            f"The element's {show(weight * element.inductance, 'H')} exceeds the "
            f"{show(host.values[0], 'H')} that the {name} branch has room for. Lower line.cutoff, "
            "use a smaller element, or check the order of the filter's poles and zeros."
        )
    placed = scaled_impedance(element.part, weight)
    if rest > _SAME * host.values[0]:
        placed += Leaf(Kind.INDUCTOR, (rest,))
    return map_leaves(branch, lambda leaf: placed if leaf is host else leaf)
