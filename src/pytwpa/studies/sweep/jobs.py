"""What a sweep does at each point, and for each chunk of points."""

import hashlib
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pytwpa.analysis import figures, fridge
from pytwpa.base.arrays import Array, Floats
from pytwpa.base.errors import (
    ConvergenceError,
    InputError,
    SynthesisError,
    TwpaError,
    collected_warnings,
    warn,
)
from pytwpa.base.stored import attributes_of
from pytwpa.circuit.circuit import Circuit, elements_of
from pytwpa.circuit.drives import Drives, split_drives
from pytwpa.design.design import Design, workings_of
from pytwpa.design.schema import Fabrication, Target
from pytwpa.solver.api import find_point, scatter, scatter_pairs
from pytwpa.solver.operating_point import OperatingPoint, steady_of
from pytwpa.solver.pump.continuation import MOST_STEPS
from pytwpa.solver.result import Result, axes_of
from pytwpa.solver.stability.verdict import with_verdict
from pytwpa.studies.sweep.folder import BUILT, STABILITY_FIELDS, TARGET, Field, Manifest, digest
from pytwpa.studies.sweep.verdicts import Examiner
from pytwpa.studies.targets import Curves, checks_of

PUMP_OPTIONS = ("harmonics", "max_order", "dc", "tolerance")
SIGNAL_OPTIONS = ("sidebands", "port_temperature", "loss_temperature")
SignalPorts = tuple[int, int]
_CHECKED_BITS = 30  # nine digits, of the sixteen that a number has
ARRAYS: dict[str, tuple[Field, Callable[[Result, SignalPorts], Array]]] = {
    "gain_db": (Field("float", "dB", True), lambda r, p: r.gain_db(*p)),
    "s": (Field("complex", "1", True), lambda r, p: r.s(*p)),
    "quantum_efficiency": (Field("float", "1", True), lambda r, p: r.quantum_efficiency(*p)),
    "added_noise": (Field("float", "photons", True), lambda r, p: r.added_noise(*p)),
    "reflection_db": (Field("float", "dB", True), lambda r, p: r.gain_db(p[1], p[1])),
    "output_reflection_db": (Field("float", "dB", True), lambda r, p: r.gain_db(p[0], p[0])),
    "reverse_gain_db": (Field("float", "dB", True), lambda r, p: r.gain_db(*p[::-1])),
    "idler_db": (
        Field("float", "dB", True),
        lambda r, p: 20 * np.log10(abs(r.s(*p, axes_of(r).idler())) + 1e-300),
    ),
}
_FIGURES = {name: Field("float", unit) for name, unit in figures.UNITS.items()}
OPTIONAL_FIELDS = STABILITY_FIELDS | {
    name: Field("float", unit) for name, unit in fridge.UNITS.items()
}
_BOOKKEEPING = {
    "truncation_error_db": Field("float", "dB"),
    "newton_steps": Field("int"),
    "status": Field("str"),
    "reason": Field("str"),
}


@dataclass(frozen=True, eq=False)
class Case:
    """One simulation."""

    circuit: Circuit
    drives: Drives
    ports: SignalPorts
    options: Mapping[str, Any]
    next_kelvin: float | None = None  # the noise temperature of the next amplifier
    wants_verdict: bool = True
    judges_reflection: bool = False  # whether its design's target does

    @classmethod
    def of(
        cls, design: Design, options: Mapping[str, Any], circuit: Circuit | None = None
    ) -> "Case":
        workings = workings_of(design)
        if circuit is None:
            workings.device.check_fits(options, 0)
        settings = workings.document.solver_options() | dict(options)
        # Stored fingerprints cover the options, so those that came later must leave no trace.
        del settings["stability"]
        if settings["tolerance"] is None:
            del settings["tolerance"]
        case = cls(
            circuit or design.circuit(),
            design.drives(),
            workings.device.signal_ports(),
            settings,
            workings.spec.noise.amplifier_temperature,
            workings.spec.solver.stability is not False,
            workings.spec.target is not None and workings.spec.target.reflection is not None,
        )
        for note in workings.device.notes:
            warn(note)
        return case

    def checksum(self) -> int:
        """Identify all that is simulated, but not the last digits, which vary with the machine."""
        elements = elements_of(self.circuit)
        pumps, biases = split_drives(self.drives)
        numbers = [elements.values.ravel()]
        for pump in pumps:
            strength = [pump.current or 0, pump.power_dbm or 0, pump.power_dbm is None]
            numbers.append(np.array([pump.frequency, pump.port, pump.phase, *strength]))
        numbers += [np.array([bias.current, bias.port]) for bias in biases]
        mantissas, exponents = np.frexp(np.concatenate(numbers))
        rounded = np.ldexp(np.round(np.ldexp(mantissas, _CHECKED_BITS)), exponents - _CHECKED_BITS)
        options = sorted(pair for pair in self.options.items() if pair[1] is not None)
        nports = self.circuit.to_rows() if elements.nports else []
        summed = hashlib.sha256(repr((self.ports, options, nports)).encode())
        for array in (elements.kinds, elements.nodes, rounded):
            summed.update(array.astype("<f8").tobytes())
        return int.from_bytes(summed.digest()[:7])

    def solve(
        self, start: OperatingPoint | None, threads: int | None, most_steps: int = MOST_STEPS
    ) -> OperatingPoint:
        harmonics, max_order, dc, tolerance = map(self.options.get, PUMP_OPTIONS)
        return find_point(
            self.circuit,
            self.drives,
            harmonics,
            max_order,
            dc,
            start,
            threads,
            most_steps,
            tolerance=tolerance,
        )

    def scatter(
        self,
        point: OperatingPoint,
        signal: Floats,
        threads: int | None,
        *,
        both_ends: bool,
        kept: Collection[str] = (),
    ) -> Result:
        """Settle the gain, and whatever else the target judges or the `kept` arrays hold."""
        options = {name: self.options[name] for name in SIGNAL_OPTIONS if name in self.options}
        (out, into), ends = self.ports, self.ports[: 1 + both_ends]
        if {"idler_db", "quantum_efficiency", "added_noise"}.intersection(kept):
            modes = None if "idler_db" in kept else [0]
            return scatter(
                point, signal, threads=threads, out_ports=ends, out_modes=modes, **options
            )
        pairs = {self.ports}
        is_backward = any(pump.port == out for pump in split_drives(self.drives)[0])
        if both_ends and (is_backward or "reverse_gain_db" in kept):
            pairs.add((into, out))
        if self.judges_reflection or any("reflection" in name for name in kept):
            pairs |= {(port, port) for port in ends}
        return scatter_pairs(point, signal, ends, pairs, threads, **options)

    def unpumped(self, signal: Floats, threads: int | None) -> Result:
        noise = self.next_kelvin is not None
        return fridge.unpumped(
            self.circuit, self.drives, signal, self.ports, self.options, threads, noise=noise
        )

    def curves(self, result: Result, target: Target, threads: int | None) -> Curves:
        """Return what a target judges."""
        off = None if target.snr_improvement is None else self.unpumped(result.frequency, threads)
        return Curves.of(result, self.ports, target, off, self.next_kelvin)


class Source(Protocol):
    """Makes each point's case, and may add figures of its own."""

    def case(self, values: dict[str, Any], threads: int) -> Case: ...

    def extras(self, case: Case, point: OperatingPoint, result: Result) -> dict[str, Any]: ...


@dataclass(eq=False)
class DesignSource:
    design: Design
    options: Mapping[str, Any]

    def case(self, values: dict[str, Any], threads: int) -> Case:
        # Going on from the last design lets points that differ only in drives share a circuit.
        self.design = self.design.with_values(values)
        return Case.of(self.design, self.options)

    def extras(self, case: Case, point: OperatingPoint, result: Result) -> dict[str, Any]:
        return {}


@dataclass(eq=False)
class FunctionSource:
    function: Callable[..., Any]
    drives: Drives
    options: Mapping[str, Any]

    def case(self, values: dict[str, Any], threads: int) -> Case:
        built = self.function(**values)
        if isinstance(built, Design):
            return Case.of(built, self.options)
        circuit, drives = (
            built if isinstance(built, tuple) and len(built) == 2 else (built, self.drives)
        )
        if not isinstance(circuit, Circuit):
            raise TypeError(
                f"The function returned a {type(circuit).__name__}. It must return a Circuit, "
                "(Circuit, drives) or a Design."
            )
        numbers = sorted(circuit.ports)
        drives = [drive for group in split_drives(drives) for drive in group]
        return Case(circuit, drives, (numbers[min(1, len(numbers) - 1)], numbers[0]), self.options)

    def extras(self, case: Case, point: OperatingPoint, result: Result) -> dict[str, Any]:
        return {}


def fields_for(keep: tuple[str, ...]) -> dict[str, Field]:
    return {name: ARRAYS[name][0] for name in ("gain_db", *keep)} | _FIGURES | _BOOKKEEPING


@dataclass(eq=False)
class Job:
    source: Source
    manifest: Manifest
    band: figures.Band | None
    both_ends: bool
    threads: int = 1
    most_steps: int = MOST_STEPS
    stability: bool | None = False  # None leaves it to each point's design
    checks_at_once: bool = True  # or else a second stage does, along `strength_axis`
    strength_axis: int | None = None
    target: tuple[Target, Fabrication] | None = None  # that a sweep's points are judged by
    _signal: Floats = field(init=False)
    _off: tuple[Case, Result] | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        self._signal = np.array(self.manifest.frequency)

    @property
    def target_id(self) -> str:
        return digest([table.model_dump(exclude={"vary", "robust"}) for table in self.target or ()])

    def __call__(self, chunk: int) -> dict[str, Array]:
        """A chunk starts cold, so its numbers do not depend on what ran before it."""
        manifest, span = self.manifest, self.manifest.span(chunk)
        arrays = {name: manifest.blank(name, len(span)) for name in manifest.fields}
        arrays[BUILT] = np.zeros(len(span), dtype=np.int64)
        arrays[TARGET] = np.array(self.target_id)
        examiner = Examiner(self.threads) if self.checks_at_once else None
        row_length = list(manifest.grid.sizes.values())[-1]
        last: OperatingPoint | None = None
        row_start: OperatingPoint | None = None
        for slot, index in enumerate(span):
            starts_row = index % row_length == 0
            start = (row_start if starts_row else None) or last
            record, point = self.point(index, start, examiner)
            last, row_start = point or last, point if starts_row else row_start
            for name, value in record.items():
                if name in arrays:
                    arrays[name][slot] = value
        return arrays

    def rebuild(self, chunk: int) -> dict[str, Array]:
        """Return the checksums of a chunk's cases, without simulating them."""
        span = self.manifest.span(chunk)
        built = np.zeros(len(span), dtype=np.int64)
        for slot, index in enumerate(span):
            with suppress(TwpaError), collected_warnings():
                built[slot] = self.source.case(self.manifest.grid.point(index), 1).checksum()
        return {BUILT: built}

    def point(
        self, index: int, start: OperatingPoint | None, examiner: Examiner | None
    ) -> tuple[dict[str, Any], OperatingPoint | None]:
        """Return what is stored of one point, and its steady state."""
        fields = self.manifest.fields
        record: dict[str, Any] = {}
        with collected_warnings() as notes:
            try:
                case = self.source.case(self.manifest.grid.point(index), self.threads)
                if isinstance(self.source, FunctionSource):
                    record[BUILT] = case.checksum()
                point = case.solve(start, self.threads, self.most_steps)
                result = case.scatter(
                    point,
                    self._signal,
                    self.threads,
                    both_ends=self.both_ends,
                    kept=fields.keys(),
                )
                record |= {
                    name: read(result, case.ports)
                    for name, (_, read) in ARRAYS.items()
                    if name in fields
                }
                if fields.keys() & fridge.UNITS:
                    record |= self._measured(case, point, result)
            except ConvergenceError as error:
                return record | {"status": "not converged", "reason": str(error)}, None
            except (SynthesisError, InputError) as error:
                return record | {"status": "not synthesised", "reason": str(error)}, None
        record |= figures.figures(
            self._signal, record["gain_db"], result.quantum_efficiency(*case.ports), self.band
        )
        reason = " ".join(dict.fromkeys([*notes, *result.notes]))
        record |= {"status": "warning" if reason else "ok", "reason": reason}
        record |= {
            "truncation_error_db": result.truncation_error_db,
            "newton_steps": attributes_of(result)["newton_steps"],
        }
        if examiner is not None and (
            case.wants_verdict if self.stability is None else self.stability
        ):
            with collected_warnings():
                verdict, finding = examiner.examine(steady_of(point))
            record |= finding.changes(record)
            result = with_verdict(result, verdict)
        if self.target is not None:
            curves = case.curves(result, self.target[0], self.threads)
            checks = checks_of(*self.target, curves, steady_of(point))
            record["meets_target"] = all(check.met for check in checks)
        extras = self.source.extras(case, point, result)
        reasons = filter(None, [extras.get("reason"), record["reason"]])
        return record | extras | {"reason": " ".join(reasons)}, point

    def _measured(self, case: Case, point: OperatingPoint, result: Result) -> dict[str, float]:
        """Points that differ only in their pumps share one unpumped result."""

        def rest(case: Case) -> tuple[Any, ...]:
            return split_drives(case.drives)[1], case.ports, case.options, case.next_kelvin

        known = self._off
        if known is None or known[0].circuit is not case.circuit or rest(known[0]) != rest(case):
            self._off = known = case, case.unpumped(self._signal, self.threads)
        return fridge.fridge_figures(
            steady_of(point), result, known[1], case.ports, self.band, case.next_kelvin
        )
