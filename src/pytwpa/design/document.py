"""What a design says: its tables, the files that they name, and their checked values."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Final

from pydantic import ValidationError

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import InputError, SynthesisError
from pytwpa.base.files import Files
from pytwpa.design import keys, schema
from pytwpa.design.distributed import cell_count, serves, warn_if_coarse
from pytwpa.design.fields import DesignTable, explain
from pytwpa.design.line_rules import check_line, refuse_overridden
from pytwpa.design.recording import Keywords


class Document:
    """A design's source. Nothing is built or solved here."""

    def __init__(
        self, tables: Mapping[str, Any], files: Files, name: str, keywords: Keywords
    ) -> None:
        self.tables: Final[Mapping[str, Any]] = keys.plain(tables)  # as they were written
        self.files: Final = files
        self.name: Final = name  # of the file, or empty
        # A design that a result recorded repeats the keywords of its call, by method.
        self.keywords: Final = keywords
        with self.named():
            try:
                spec = schema.Specification.model_validate(self.tables)
            except ValidationError as error:
                raise explain(error, schema.Specification, self.tables) from None
            check_line(spec)
            # A distributed line that cuts itself. The count then stands in `spec`, as if given.
            self._own_cut = cell_count(spec) if spec.line and not spec.line.cells else 0
        if spec.line and self._own_cut:
            line = spec.line.model_copy(update={"cells": self._own_cut})
            spec = spec.model_copy(update={"line": line})
        self.spec: Final = spec  # checked, and in SI units

    @property
    def settled_tables(self) -> Mapping[str, Any]:
        """The tables, with the cut that a distributed line chose for its own frequencies."""
        cut = {"line.cells": self._own_cut} if self._own_cut else {}
        return keys.with_values(self.tables, cut)

    @contextmanager
    def named(self) -> Iterator[None]:
        """Begin the message of any error in the input with the file's name."""
        try:
            yield
        except (InputError, SynthesisError) as error:
            if not self.name or str(error).startswith(self.name):
                raise
            raise type(error)(f"{self.name}: {error}") from None

    def with_values(self, values: Mapping[str, Any]) -> "Document":
        # A key that is changed wins over a recorded keyword of its name.
        changed = {str(key).split(".")[-1] for key in values}
        keywords = {
            method: {key: value for key, value in given.items() if key not in changed}
            for method, given in self.keywords.items()
        }
        with self.named():
            tables = keys.with_values(self.tables, values)
            new = Document(tables, self.files, self.name, keywords)
            if not any(str(key).startswith("pattern") for key in values):
                refuse_overridden(new.spec, values)
            # Gradients and fits need the same cells on both sides of a small step.
            old_cut, new_cut = self._own_cut, new._own_cut
            if old_cut and new_cut not in (0, old_cut) and serves(old_cut, new.spec):
                return new.with_values({"line.cells": old_cut})
            return new

    def cut_for(self, frequency: float) -> dict[str, int]:
        """Return the change that makes a distributed line serve up to this frequency, if any.

        A cut that the file states stays, with a warning if it is too coarse.
        """
        if not self._own_cut:
            warn_if_coarse(self.spec, frequency)
            return {}
        cells = cell_count(self.spec, frequency)
        return {"line.cells": cells} if cells > self._own_cut else {}

    def has_circuit_of(self, other: "Document") -> bool:
        """Tell whether two documents with the same files describe the same circuit."""
        names: tuple[str, ...] = schema.CIRCUIT_TABLES
        line = self.spec.line
        if self.spec.process is not None:  # rounding to its grid keeps inside these limits
            names = (*names, "fabrication")
        holds_temperature = line is not None and line.tls_critical_voltage is not None
        kelvins = {document.spec.noise.loss_temperature for document in (self, other)}
        if holds_temperature and len(kelvins) > 1:
            return False
        mine, others = self.settled_tables, other.settled_tables
        return list(map(mine.get, names)) == list(map(others.get, names))

    def fingerprint(self, *ignored: str) -> str:
        """Identify what the design means, whatever its spelling.

        It covers the files read so far. Sweep folders store it, so it must not change between
        releases: keys at their defaults are left out, and a new key therefore does no harm.
        """
        ignored = (*ignored, "fit")  # how the values were found does not change what they mean

        def meaning(value: Any) -> Any:
            if isinstance(value, DesignTable):
                defaults = type(value).model_fields
                return {
                    key: inner
                    for key, inner in value
                    if inner != defaults[key].default and key not in ignored
                }
            return str(value)

        contents = sorted(self.files.contents.values())
        spec = self.spec
        if (
            spec.solver.stability is not None
        ):  # it changes no number, so a folder may be checked later
            stated = spec.solver.model_fields_set - {"stability"}
            solver = type(spec.solver).model_construct(
                **{k: getattr(spec.solver, k) for k in stated}
            )
            spec = spec.model_copy(update={"solver": solver})
        text = json.dumps([spec, contents], default=meaning, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    def refuse_without_line(self) -> None:
        if self.spec.awaits_line:
            with self.named():
                raise InputError(
                    "this has a [process] and no [line] yet. `pytwpa optimize` designs the line; "
                    "then use the file that it writes."
                )

    def needs(self, table: str) -> Any:
        """Return a table of the specification, or refuse to go on without it."""
        if not (found := getattr(self.spec, table)):
            self.refuse_without_line()
            with self.named():
                raise InputError(
                    f"this needs a [{table.rstrip('_')}] table. `pytwpa new ktwpa` writes a file "
                    "with one to copy."
                )
        return found

    def signal(self) -> Floats:
        """Return the signal frequencies, in Hz."""
        table: schema.Signal = self.needs("signal")
        return table.grid()

    def band(self) -> tuple[float, float] | None:
        """Return the band that figures of merit are taken over, if one is stated."""
        return self.spec.keep.band or (self.spec.target.band if self.spec.target else None)

    def solver_options(self) -> dict[str, Any]:
        """Return [solver] and [noise] as keywords of `simulate`."""
        options = dict(self.spec.solver) | dict(self.spec.noise)
        del options["amplifier_temperature"]  # it is outside the circuit
        return options | {"stability": bool(self.spec.solver.stability)}
