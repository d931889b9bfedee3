"""What a SPICE junction and its jj model amount to below the gap, in JoSIM and in WRspice.

JoSIM's rules are those of its Model.cpp and JJ.cpp, and WRspice's those of its jjset.cc.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pytwpa.base import checks
from pytwpa.base.constants import BOLTZMANN, PHI0, PLANCK
from pytwpa.base.errors import InputError, brief, suggestion
from pytwpa.base.units import show
from pytwpa.circuit.expression import split_list
from pytwpa.circuit.laws.law import MOST_VALUES
from pytwpa.formats.spice.cards import Card
from pytwpa.formats.spice.dialects import REMEDY, Doubts, Values

_CHARGE = PLANCK / (4 * math.pi * PHI0)
_ALIASES = {"ic": "icrit", "c": "cap", "rsub": "r0", "rnorm": "rn", "vgap": "vg", "icfact": "icfct"}
_SHARED = ("icrit", "cap", "r0", "rn", "rtype", "tc", "vg", "delv", "icfct")
_JOSIM_ONLY = ("phi", "cpr", "t", "d")
_WRSPICE_ONLY = (
    *("level", "pijj", "cct", "icon", "cpic", "cmu", "vm", "icrn", "gmu", "force", "vshunt"),
    *("lsh0", "lsh1", "tnom", "deftemp", "tdebye", "tcfct", "noise", "tsfactor", "tsaccel"),
)
_JOSIM_DEFAULTS = {"icrit": 1e-3, "cap": 2.5e-12, "r0": 30.0, "rn": 5.0, "rtype": 1.0, "phi": 0.0}
_JOSIM_DEFAULTS |= {"t": 4.2, "tc": 9.1, "d": 0.0}
JOSIM_OPTIONS = ("area", "ic", "temp", "neb", "spread")
WRSPICE_OPTIONS = ("area", "ics", "temp_k", "lser", "lsh", "vshunt", "pijj", "noise")
WRSPICE_INITIAL_STATE = ("ic", "phi", "vj", "ic_phase", "ic_v")
UNITS = {"icrit": "A", "ic": "A", "ics": "A", "cap": "F", "r0": "ohm", "rn": "ohm", "area": ""}
UNITS |= {"phi": "rad", "vm": "V", "vshunt": "V", "lser": "H", "lsh": "H", "lsh0": "H"}
# A skewed current-phase relation is cut to the harmonics that a row holds. This is the largest
# error in its slope that may leave, as a share of the slope at zero: 0.1% of the inductance.
_SLOPE_ERROR = 1e-3
_BCS_GAP = 1.76  # the gap at 0 K over k·Tc, as BCS theory gives it
_COLDEST = 1e-9  # kelvin: stands in for 0, which would divide
_NEGLIGIBLE_TAIL = 1e-12  # of the critical current: last harmonics that sum to less are dropped


@dataclass(frozen=True)
class Model:
    place: str
    given: Mapping[str, float]
    harmonics: tuple[float, ...] = (1.0,)
    has_wrspice_spelling: bool = False


@dataclass(frozen=True)
class Junction:
    critical_current: float  # 0 if it carries no supercurrent
    capacitance: float
    resistance: float  # infinite if it is lossless
    harmonics: tuple[float, ...] = (1.0,)
    phase: float = 0.0  # subtracted from the junction's own
    series_inductance: float = 0.0
    shunt_resistance: float = math.inf  # outside the series inductance
    shunt_inductance: float = 0.0


def _settings(card: Card) -> dict[str, str]:
    """Brackets, commas and equals signs are all optional in a model."""
    found = re.fullmatch(r"\S+\s+\S+\s+jj\b\s*(.*)", card.text.lower())
    if found is None:
        raise InputError("only models of the form jj(...) are read.")
    body = found[1]
    if body.startswith("("):
        depths = np.cumsum([(mark == "(") - (mark == ")") for mark in body])
        # JosephsonCircuits.jl's exports leave the bracket open, which both programs allow.
        end = len(body) if depths.all() else int(np.argmin(depths != 0))
        body = f"{body[1:end]} {body[end + 1 :]}"
    body = re.sub(r"(?<![\w=])force\b(?!\s*=)", "force=1", body)
    if "=" not in body:
        body = re.sub(r"([a-z]\w*)[\s,]+(\{[^}]*\}|[^\s,]+)", r"\1=\2", body)
    words, settings = Card(card.place, body).split()
    if stray := [word for word in words if word != ","]:
        raise InputError(f"the model parameter {brief(stray[0])} has no value.")
    return settings


def is_wrspice_model(card: Card) -> bool:
    try:
        return bool(set(_settings(card)) & set(_WRSPICE_ONLY))
    except InputError:
        return False


def is_wrspice_junction(card: Card) -> bool:
    options = card.split()[1] if "=" in card.text else {}
    own = {*WRSPICE_OPTIONS, *WRSPICE_INITIAL_STATE} - set(JOSIM_OPTIONS)
    return bool(own.intersection(options))


def read_model(card: Card, values: Values, *, is_wrspice: bool) -> Model:
    settings = _settings(card)
    own, foreign = (_WRSPICE_ONLY, _JOSIM_ONLY) if is_wrspice else (_JOSIM_ONLY, _WRSPICE_ONLY)
    given: dict[str, float] = {}
    harmonics: tuple[float, ...] = (1.0,)
    for key, text in settings.items():
        name = _ALIASES.get(key, key)
        if values.dialect == "josim" and key in (*foreign, "rsub", "rnorm"):
            problem = f"{key} is WRspice's, and is ignored as in JoSIM. Is the dialect right?"
            values.doubts.add("foreign", card.place, problem)
        elif name in foreign:
            raise InputError(f"{key} is JoSIM's, and the model is read as WRspice's. {REMEDY}")
        elif name not in (*_SHARED, *own):
            hint = suggestion(key, (*_SHARED, *own))
            raise InputError(f"the model parameter {brief(key)} is not supported.{hint}")
        elif name == "cpr":
            listed = text.strip("{}")
            terms = split_list(listed) if "," in listed else listed.split()
            harmonics = tuple(values.real(card.place, term, "") for term in terms) or harmonics
        else:
            given[name] = values.real(card.place, text, UNITS.get(name))
    checks.positive(given.get("icrit", 1.0), "icrit")
    checks.one_of(given.get("rtype", 1), "rtype", (0, 1, 2, 3, 4) if is_wrspice else (0, 1))
    return Model(card.place, given, harmonics, bool({"rsub", "rnorm"} & set(settings)))


def josim_junction(model: Model, options: Mapping[str, float], values: Values) -> Junction:
    if {"area", "ic"} <= set(options) and values.dialect != "josim":
        raise InputError("both area= and ic= are given. Keep one.")
    full = {**_JOSIM_DEFAULTS, **model.given}
    area = options["ic"] / full["icrit"] if "ic" in options else options.get("area", 1.0)
    current = full["icrit"] * checks.positive(area, "its area or ic")
    loss = "r0" if full["rtype"] else "rn"
    resistance, harmonics = full[loss] / area, model.harmonics
    if is_thermal := bool({"t", "tc", "d"} & set(model.given)):
        voltage, harmonics = _thermal_law(full, harmonics)
        resistance = resistance if full["rtype"] else voltage / current
    junction = Junction(current, full["cap"] * area, resistance, harmonics, full["phi"])
    if loss not in model.given and not (is_thermal and loss == "rn"):
        values.doubts.add(
            "default loss",
            model.place,
            f"the model gives no {loss}, so JoSIM's default of {full[loss]:g} ohm shunts the "
            f"junction. Such a loss wipes out an amplifier's gain. Give {loss}, as in {loss}=1meg, "
            'or name the dialect "wrspice" if the file is for that.',
        )
    if values.dialect != "josim":
        _doubt_dialect(model, options, junction, values.doubts)
    return junction


def _doubt_dialect(
    model: Model, options: Mapping[str, float], junction: Junction, doubts: Doubts
) -> None:
    if "cap" not in model.given:
        doubts.add(
            "default capacitance",
            model.place,
            "the model gives no cap, so it has JoSIM's default of 2.5 pF. WRspice's is 0.7 fF for "
            "each uA of icrit. Give cap, or name the dialect.",
        )
    if model.has_wrspice_spelling:
        other = wrspice_junction(model, {"area": options.get("area", 1.0)}, Doubts())
        if not math.isclose(other.resistance, junction.resistance):
            theirs = show(other.resistance, "ohm") if other.resistance < math.inf else "no loss"
            doubts.add(
                "spelling",
                model.place,
                f"the junction's loss is read as {show(junction.resistance, 'ohm')}. But JoSIM "
                f"ignores rsub and rnorm, and WRspice would give {theirs}. {REMEDY}",
            )


def _thermal_law(
    model: Mapping[str, float], harmonics: tuple[float, ...]
) -> tuple[float, tuple[float, ...]]:
    """Return Ic·Rn and the harmonics of a contact of transparency d at the temperature t.

    I = Ic·sin φ/s·tanh(sΔ/2kT)/tanh(Δ/2kT), with s² = 1 − d·sin²(φ/2). Here Δ is the energy gap,
    k is Boltzmann's constant, and Rn is the normal resistance.
    """
    if not 0 <= model["t"] < model["tc"] or not 0 <= model["d"] <= 1:
        raise InputError("its model needs t from 0 to below tc, and d from 0 to 1.")
    fall = math.cos(math.pi / 2 * (model["t"] / model["tc"]) ** 2)
    gap = _BCS_GAP * BOLTZMANN * model["tc"] * math.sqrt(fall)
    coldness = gap / (2 * BOLTZMANN * max(model["t"], _COLDEST))
    voltage = math.pi * gap / (2 * _CHARGE) * math.tanh(coldness)
    if not model["d"]:
        return voltage, harmonics
    if harmonics != (1.0,):
        raise InputError("its model gives both d and cpr. Keep one.")
    samples = 1024  # far more than the harmonics that are kept
    phase = (np.arange(samples) + 0.5) * np.pi / samples
    s = np.sqrt(1 - model["d"] * np.sin(phase / 2) ** 2)
    current = np.sin(phase) / s * np.tanh(coldness * s) / math.tanh(coldness)
    orders = np.arange(1, MOST_VALUES)
    amplitudes = 2 / samples * np.sin(np.outer(orders, phase)) @ current
    if abs(orders @ amplitudes - 1) > _SLOPE_ERROR:
        raise InputError(
            f"with d={model['d']:g} the current-phase relation needs more than {orders[-1]} "
            "harmonics. Lower d, or give cpr."
        )
    tails = np.cumsum(np.abs(amplitudes[::-1]))[::-1]
    return voltage, tuple(amplitudes[tails > _NEGLIGIBLE_TAIL].tolist())


def wrspice_junction(model: Model, options: Mapping[str, float], doubts: Doubts) -> Junction:
    """The ranges and defaults below are WRspice's own, in SI units."""
    given = {**model.given, **options}
    if given.get("level", 1) not in (1, 2):
        raise InputError("only WRspice's levels 1 and 2, the RSJ model, are read. Use level=1.")
    nominal = given.get("tnom", 4.2)
    if given.get("temp_k", given.get("deftemp", nominal)) != nominal:
        raise InputError(
            "WRspice would scale icrit from tnom to the junction's temperature, which is not done "
            "here. Give icrit at the working temperature, and set tnom to that."
        )

    def within(key: str, low: float, high: float, default: float) -> float:
        value = given.get(key, default)
        if key not in given or low <= value <= high:
            return value
        remedy = "Add force=1 to keep it." if key in ("r0", "vm") else "Correct it."
        doubts.add(
            f"range of {key}",
            model.place,
            f"{key}={value:g} is outside WRspice's range of {low:g} to {high:g}, and is reset to "
            f"{default:g} as it is there. {remedy}",
        )
        return default

    reference = within("icrit", 1e-9, 0.1, 1e-3)
    capacitance = within("cap", 0, 1e-6 * reference, within("cpic", 0, 1e-6, 0.7e-9) * reference)
    low, high = (1e-300, math.inf) if "force" in given else (8e-3, 0.1)
    subgap_voltage = within("vm", low, high, 16.5e-3)
    subgap = within("r0", low / reference, high / reference, subgap_voltage / reference)
    area = checks.positive(given.get("area", 1.0), "its area")
    if "ics" in given:
        area = within("ics", reference / 50, reference * 50, reference) / reference

    def scale(edge_share: str) -> float:
        share = given.get(edge_share, 0.0)
        return area * (1 - share) + math.sqrt(area) * share

    conductance = checks.positive(scale("gmu"), "the scale from gmu") / subgap
    shunt_voltage = within("vshunt", 0, given.get("vg", 2.6e-3), 0.0)
    shunt = reference * area / shunt_voltage - conductance if shunt_voltage else 0.0
    shunt_resistance, shunt_inductance = math.inf, 0.0
    if shunt > 0:
        shunt_resistance = 1 / shunt
        usual = within("lsh0", 0, 2e-12, 0.0) + within("lsh1", 0, 1e-11, 0.0) * shunt_resistance
        shunt_inductance = within("lsh", 0, 1e-10, 0.0) if "lsh" in given else usual
    return Junction(
        reference * area if given.get("cct", 1) else 0.0,
        capacitance * scale("cmu"),
        1 / conductance if given.get("rtype", 1) else math.inf,
        phase=math.pi if given.get("pijj") else 0.0,
        series_inductance=given["lser"] if given.get("lser", 0) >= 1e-14 else 0.0,
        shunt_resistance=shunt_resistance,
        shunt_inductance=shunt_inductance,
    )
