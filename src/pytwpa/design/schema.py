"""The design file's tables and keys. docs/design-file.md describes each one."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_serializer, model_validator

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import InputError
from pytwpa.base.limits import LIMITS
from pytwpa.circuit.drives import Pump
from pytwpa.circuit.two_level import UNSTATED
from pytwpa.design import fields as f
from pytwpa.design.fields import DesignTable, listed
from pytwpa.design.schema_built import CellKeys, ElementNumbers, Modulation, PatternEntry
from pytwpa.design.schema_fit import FitTable
from pytwpa.design.schema_process import ProcessTable
from pytwpa.design.time_tables import ReadoutTable, TransientTable

Profile = Literal["cosine", "linear", "gaussian"]
Convention = Literal["spice", "josephsoncircuits"]
Dialect = Literal["josim", "wrspice", "ngspice"]
Range = tuple[Any, Any]


class LineTable(CellKeys):
    cells: Annotated[f.Count, f.at_most("cells")] = 0  # left out, a distributed line finds its own
    length: f.Length | None = None
    velocity: f.Speed | None = None
    impedance: f.Resistance = 50.0
    end_impedance: f.Resistance | None = None
    port_impedance: (
        Annotated[list[f.Resistance], listed, Field(min_length=1, max_length=2)] | None
    ) = None
    cutoff: f.Frequency | None = None
    order: Literal[2, 3] = 2
    ripple: f.Decibels | None = None
    cell: Literal["antimetric", "tee", "pi"] | None = None
    loss_tangent: f.Share = 0.0
    tls_loss_tangent: f.Share = 0.0
    tls_critical_voltage: f.Voltage | None = None

    @model_validator(mode="after")
    def _can_saturate(self) -> Self:
        if self.tls_loss_tangent and self.tls_critical_voltage is None:
            raise ValueError(
                "tls_loss_tangent needs tls_critical_voltage, the peak voltage at which that loss "
                'begins to saturate, such as "10 uV".'
            )
        return self


_JOSEPHSON = ("plasma_frequency", "capacitance", "subgap_resistance")
_LOOP = ("flux", "parasitic_inductance", *_JOSEPHSON)
_ELEMENT_KEYS = {  # required, optional
    "kinetic": (("inductance", "scaling_current"), ("quartic_current", "capacitance")),
    "junction": (("critical_current",), ("count", "harmonics", *_JOSEPHSON)),
    "rf_squid": (("critical_current", "beta"), _LOOP),
    "dc_squid": (("critical_current",), ("asymmetry", *_LOOP)),
    "snail": (("critical_current", "ratio"), ("count", *_LOOP)),
    "taylor": (("inductance", "coefficients"), ("capacitance",)),
}


class Element(ElementNumbers):
    kind: Literal["kinetic", "junction", "rf_squid", "dc_squid", "snail", "taylor"]
    dc_current: f.Current = 0.0
    law: Literal["exact", "taylor"] = "exact"
    order: f.Count | None = None
    branch: Literal["series", "shunt"] = "series"

    @model_validator(mode="after")
    def _fits_kind(self) -> Self:
        required, optional = _ELEMENT_KEYS[self.kind]
        # A [[pattern]] may supply what is required, so `check_complete` looks for that later.
        self.check_keys((), (*required, *optional, "dc_current", "law", "order", "branch"))
        self.at_most_one("plasma_frequency", "capacitance")
        if self.order is not None and self.law != "taylor":
            raise ValueError('order cuts a Taylor law. Add law = "taylor", or remove it.')
        return self

    def with_numbers(self, numbers: Mapping[str, object]) -> "Element":
        """Return the element with the values of a [[pattern]] entry in place of its own."""
        rivals = dict.fromkeys(("plasma_frequency", "capacitance"))
        return self.model_copy(update={**rivals, **numbers} if rivals.keys() & numbers else numbers)

    def check_complete(self, where: str, numbers: Mapping[str, object]) -> None:
        """Refuse `numbers` that do not suit this kind, or that leave it short of a key."""
        required, optional = _ELEMENT_KEYS[self.kind]
        merged = Element.model_construct({"kind", *numbers}, **{**dict(self), **numbers})
        try:
            merged.check_keys(required, optional)
        except ValueError as error:
            raise InputError(f"{where}: {error}") from None


class Filter(DesignTable):
    zeros: Annotated[list[f.FrequencyOrDc], listed] = []
    poles: Annotated[list[f.FrequencyOrDc], listed] = []
    branch: Literal["series", "shunt", "both"] = "both"
    foster_form: Annotated[list[Literal[1, 2]], listed, Field(min_length=1, max_length=2)] = [1]
    every: Annotated[f.Count, f.at_most("cells")] = 1
    position: f.Count | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.zeros and not self.poles:
            raise ValueError('give zeros or poles. For a high-pass line write poles = ["0 Hz"].')
        if (self.position or 1) > self.every:
            raise ValueError(f"position counts cells from 1 to every = {self.every}.")
        return self


class Stopband(DesignTable):
    frequency: f.Frequency
    upper_edge: f.Frequency | None = None
    lower_edge: f.Frequency | None = None
    width: f.Span | None = None

    @model_validator(mode="after")
    def _one_measure(self) -> Self:
        self.exactly_one("upper_edge", "lower_edge", "width")
        return self


class LoadingTable(DesignTable):
    elements: Literal["C", "L", "both"] = "C"
    supercell: Annotated[f.Count, f.at_most("cells")] | None = None
    apodise: f.NotNegative = 0.0
    profile: Profile = "cosine"


class Taper(DesignTable):
    cells: f.Positive
    edge: Annotated[f.Positive, f.below_one] = 0.05
    profile: Profile = "gaussian"
    fill: bool = False


_STAGE_KEYS = {
    "line": (("impedance", "delay"), ("loss_tangent", "skin_loss")),
    "touchstone": (("file",), ("extend", "ports")),
    "netlist": (("file",), ("ports", "convention", "dialect")),
    "filter": (("order", "cutoff"), ("ripple", "zeros", "poles")),
    "diplexer": (("order", "crossover"), ("ripple", "through")),
    "series": ((), ("resistance", "inductance", "capacitance")),
    "shunt": ((), ("resistance", "inductance", "capacitance")),
}


class Stage(DesignTable):
    """Something wired before or after the line."""

    kind: Literal["line", "touchstone", "netlist", "filter", "diplexer", "series", "shunt"]
    impedance: f.Resistance | None = None
    delay: f.Time | None = None
    loss_tangent: f.Share = 0.0
    skin_loss: f.Decibels = 0.0
    file: str | None = None
    convention: Convention | None = None
    dialect: Dialect | None = None
    extend: Literal["hold", "matched", "open", "short"] | None = None
    ports: tuple[f.Count, f.Count] = (1, 2)
    order: f.Count | None = None
    cutoff: f.Frequency | None = None
    crossover: f.Frequency | None = None
    ripple: f.Decibels | None = None
    zeros: Annotated[list[f.FrequencyOrDc], listed] = []
    poles: Annotated[list[f.FrequencyOrDc], listed] = []
    through: Literal["low", "high"] = "low"
    resistance: f.Resistance | None = None
    inductance: f.Inductance | None = None
    capacitance: f.Capacitance | None = None

    @model_validator(mode="after")
    def _fits_kind(self) -> Self:
        self.check_keys(*_STAGE_KEYS[self.kind])
        if self.model_fields_set == {"kind"}:
            raise ValueError("give a resistance, an inductance or a capacitance.")
        return self


class PumpTable(DesignTable):
    frequency: f.FrequencyOrAuto
    current: f.Amplitude | None = None
    power: f.Power | None = None
    attenuation: f.Decibels = 0.0
    port: f.Count = 1
    phase: f.Angle = 0.0
    mixing: Literal[3, 4] | None = None
    detuning: f.Span | None = None
    idler: Literal["forward", "backward"] = "forward"
    search: tuple[f.Frequency, f.Frequency] | None = None

    @model_validator(mode="after")
    def _one_strength(self) -> Self:
        self.exactly_one("current", "power")
        return self

    def drive(self, frequency: float) -> Pump:
        """Return the pump as it reaches the chip, after the attenuation."""
        return Pump(
            frequency=frequency,
            current=None if self.current is None else self.current / 10 ** (self.attenuation / 20),
            power_dbm=None if self.power is None else self.power - self.attenuation,
            port=self.port,
            phase=self.phase,
        )


class BiasTable(DesignTable):
    current: f.Current
    port: f.Count = 1


class Signal(DesignTable):
    start: f.FrequencyOrDc | None = None
    stop: f.Frequency | None = None
    points: Annotated[f.Count, f.at_most("frequencies")] = 201
    frequencies: f.Frequencies | None = None
    in_port: f.Count | None = None
    out_port: f.Count | None = None

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if self.frequencies is not None:
            if extra := self.model_fields_set & {"start", "stop", "points"}:
                raise ValueError(f"both frequencies and {min(extra)} are given. Keep one.")
        elif self.start is None or self.stop is None:
            missing = "start" if self.start is None else "stop"
            raise ValueError(f"{missing} is missing. Add it, or list the frequencies.")
        elif self.start > self.stop or (self.start == self.stop and self.points > 1):
            raise ValueError("start must be below stop, or equal to it with points = 1.")
        return self

    def grid(self) -> Floats:
        if self.start is None or self.stop is None:
            return np.array(self.frequencies)
        return np.linspace(self.start, self.stop, self.points)


class Solver(DesignTable):
    harmonics: f.Orders | None = None
    sidebands: f.Orders | None = None
    max_order: f.Count | None = None
    dc: bool | None = None
    tolerance: f.PositiveDecibels | None = None
    stability: bool | None = None  # left out, commands and sweeps check it, and Python does not


class Noise(DesignTable):
    port_temperature: f.TemperatureByPort = 0.0
    loss_temperature: f.Temperature = UNSTATED
    amplifier_temperature: f.Temperature | None = None  # the noise of the next amplifier


class Fabrication(DesignTable):
    inductance: tuple[f.Inductance, f.Inductance] | None = None
    capacitance: tuple[f.Capacitance, f.Capacitance] | None = None
    critical_current: tuple[f.PositiveCurrent, f.PositiveCurrent] | None = None


class Compress(DesignTable):
    frequency: f.Frequency
    start: f.Power
    stop: f.Power
    points: Annotated[f.Count, Field(le=LIMITS["frequencies"])] = 15
    spacing: f.Span = 1e6
    harmonics: f.Orders | None = None
    max_order: f.Count | None = None


class Keep(DesignTable):
    """What a sweep stores beside the gain."""

    band: tuple[f.Frequency, f.Frequency] | None = None
    arrays: list[
        Literal[
            "s",
            "quantum_efficiency",
            "added_noise",
            "reflection_db",
            "output_reflection_db",
            "reverse_gain_db",
            "idler_db",
        ]
    ] = []


class Spread(DesignTable):
    element: f.Share = 0.0
    chip: f.Share = 0.0
    correlated: f.Share = 0.0
    length: f.Positive = 100.0


class Yield(DesignTable):
    samples: Annotated[f.Count, f.at_most("sweep points")]
    seed: f.Whole = 0
    inductance: Spread = Spread()
    capacitance: Spread = Spread()
    nonlinear: Spread = Spread()
    resistance: Spread = Spread()
    open_junctions: f.Share = 0.0
    shorted_junctions: f.Share = 0.0
    retune: Annotated[dict[str, Range], f.dotted] = {}


class Target(DesignTable):
    band: tuple[f.Frequency, f.Frequency]
    gain: f.Decibels
    ripple: f.Decibels | None = None
    quantum_efficiency: f.Share | None = None
    reflection: f.SignedDecibels | None = None
    pump_power: f.Power | None = None
    peak_current: f.Positive | None = None
    snr_improvement: f.Decibels | None = None
    saturation_power: f.Power | None = None
    pump_distance: f.FrequencyOrDc | None = None
    yield_: f.Share | None = Field(None, alias="yield")
    stability_margin: f.Decibels = 0.5
    points: f.Count = 32
    vary: Annotated[dict[str, Range], f.dotted] = {}
    robust: Annotated[dict[str, Any], f.dotted] = {}

    @model_validator(mode="before")
    @classmethod
    def _gain_may_be_left_out(cls, table: Any) -> Any:
        has_other_aim = isinstance(table, dict) and table.get("snr_improvement") is not None
        return {"gain": 0.0, **table} if has_other_aim else table

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if self.band[0] > self.band[1]:
            raise ValueError("band lists its lower edge first.")
        return self

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, dump: Any) -> dict[str, Any]:
        """Sweep folders store a digest of this, in which later keys must leave no trace."""
        later = ("saturation_power", "pump_distance", "yield_")
        return {k: v for k, v in dump(self).items() if v is not None or k not in later}


class Specification(DesignTable):
    netlist: f.FileOrRows | None = None
    convention: Convention | None = None
    dialect: Dialect | None = None
    parameters: dict[str, Any] = {}
    ports: dict[str, tuple[str | int, str | int]] = {}
    line: LineTable | None = None
    element: Element | None = None
    pattern: Annotated[list[PatternEntry], listed] = []
    modulation: Annotated[list[Modulation], listed] = []
    filter: Filter | None = None
    stopband: Annotated[list[Stopband], listed] = []
    loading: LoadingTable = LoadingTable()
    taper: Taper | None = None
    before: Annotated[list[Stage], listed] = []
    after: Annotated[list[Stage], listed] = []
    pump: Annotated[list[PumpTable], listed] = []
    bias: Annotated[list[BiasTable], listed] = []
    signal: Signal | None = None
    solver: Solver = Solver()
    noise: Noise = Noise()
    fabrication: Fabrication = Fabrication()
    compress: Compress | None = None
    transient: TransientTable | None = None
    readout: ReadoutTable | None = None
    sweep: Annotated[dict[str, Any], f.scales_respelt] = {}
    keep: Keep = Keep()
    yield_: Yield | None = Field(None, alias="yield")
    target: Target | None = None
    fit: FitTable | None = None
    process: ProcessTable | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.awaits_line:
            self._leaves_line_open()
        else:
            self.exactly_one("netlist", "line")
        if self.process is not None and (self.netlist is not None or self.is_distributed):
            raise ValueError("[process] is for a line of cells, and this is not one. Remove it.")
        unused = LINE_TABLES if self.netlist is not None else ("parameters", "ports")
        if extra := self.model_fields_set.intersection(unused):
            source = "netlist" if self.netlist is not None else "[line]"
            raise ValueError(f"[{min(extra)}] has no effect beside {source}. Remove it.")
        for key in ("convention", "dialect"):
            if self.netlist is None and getattr(self, key) is not None:
                raise ValueError(
                    f"{key} is for a netlist, and has no effect beside [line]. Remove it, or move "
                    "it into the [[before]] or [[after]] that names the netlist."
                )
        if self.dialect is not None and not isinstance(self.netlist, str):
            raise ValueError("dialect is for a SPICE file, and has no effect on rows. Remove it.")
        if "loading" in self.model_fields_set and not self.stopband:
            raise ValueError(
                "[loading] has no effect without a [[stopband]]. Add one, or remove it."
            )
        return self

    def _leaves_line_open(self) -> None:
        chosen = (*LINE_TABLES, "pump", "bias")
        if extra := self.model_fields_set.intersection(chosen):
            raise ValueError(
                f"[{min(extra)}] is given, and with no [line] `pytwpa optimize` chooses the whole "
                "chip and its pump. Remove it, or add a [line]."
            )
        if self.target is None:
            raise ValueError("[process] needs a [target] to design a line for, or a [line].")
        if self.target.vary:
            raise ValueError(
                "target.vary needs a [line] to vary. Remove it, and give ranges in [process]."
            )

    @model_validator(mode="after")
    def _spreads_are_known(self) -> Self:
        if self.target is not None and self.target.yield_ is not None and self.yield_ is None:
            raise ValueError(
                "target.yield needs the chips' spreads. Add a [yield] table, with samples = 20 and "
                'nonlinear = { element = "2 %" }, for example.'
            )
        return self

    @model_validator(mode="after")
    def _next_amplifier_is_known(self) -> Self:
        aims = self.target is not None and self.target.snr_improvement is not None
        if aims and self.noise.amplifier_temperature is None:
            raise ValueError(
                "target.snr_improvement needs the next amplifier's noise. Add "
                'amplifier_temperature = "2 K" to [noise].'
            )
        return self

    @property
    def awaits_line(self) -> bool:
        """Whether the file has only a process, from which `optimize` is to design the line."""
        return self.process is not None and self.line is None and self.netlist is None

    @property
    def is_built(self) -> bool:
        """Whether the file states the line's components, so that nothing is synthesised."""
        if self.line is None:
            return False
        stated = any(getattr(self.line, key) is not None for key in CellKeys.model_fields)
        return stated or bool(self.pattern or self.modulation) or self.is_distributed

    @property
    def is_distributed(self) -> bool:
        """Whether the line is given by its length, and not by its cells' components."""
        return self.line is not None and bool(self.line.length or self.line.velocity)


SYNTHESIS_KEYS = ("impedance", "end_impedance", "cutoff", "order", "ripple")  # of [line]
SYNTHESIS_TABLES = ("filter", "stopband", "loading", "taper")
LINE_TABLES = ("line", "element", "pattern", "modulation", *SYNTHESIS_TABLES)
NETLIST_KEYS = ("netlist", "convention", "dialect", "parameters", "ports")
CIRCUIT_TABLES = (*LINE_TABLES, *NETLIST_KEYS, "before", "after", "process")
