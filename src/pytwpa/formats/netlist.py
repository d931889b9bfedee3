"""Reads netlists, telling the format from the suffix. Every reader parses; none executes."""

import ast
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pytwpa.base.errors import InputError, brief
from pytwpa.base.files import Files, PathLike, as_path
from pytwpa.base.limits import check_memory
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.expression import overridden as overridden
from pytwpa.formats.spice.dialects import dialect_named
from pytwpa.formats.spice.reader import PortNodes, read_spice

SPICE_SUFFIXES = (".cir", ".sp", ".net", ".js")
SUFFIXES = (".json", ".py", *SPICE_SUFFIXES)
# Rough bytes of Python objects for each character that is parsed. A syntax tree is the heavier.
_JSON_BYTES, _PYTHON_BYTES = 60, 300


def read_netlist(
    path: PathLike,
    *,
    ports: PortNodes | None = None,
    parameters: Mapping[str, Any] | None = None,
    convention: str | None = None,
    dialect: str | None = None,
) -> Circuit:
    """Read rows (.json), a twpa_design file (.py), or SPICE (.cir, .sp, .net, .js).

    ports: for SPICE, each port's number and nodes, as in {1: ("in", "0")}. The resistor across
        those nodes is its impedance.
    parameters: new values for parameters that the file defines.
    convention: whose rule orients coupled coils in rows, "spice" or "josephsoncircuits". The
        latter is the default for a .py file, and a .json file may have a "convention" key.
    dialect: for SPICE, the program that the file was written for: "josim", "wrspice" or
        "ngspice". Without it, a warning names each line on which they disagree.
    """
    return circuit_from(
        Files(""), str(as_path(path)), ports, parameters, convention=convention, dialect=dialect
    )


def circuit_from(
    files: Files,
    name: str,
    ports: PortNodes | None,
    parameters: Mapping[str, Any] | None,
    *,
    convention: str | None = None,
    dialect: str | None = None,
) -> Circuit:
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"{name}: parameters must map names to values.")
    suffix = Path(name).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{name}: a netlist's name must end in one of {', '.join(SUFFIXES)}.")
    if suffix in SPICE_SUFFIXES:
        if convention is not None and str(convention).strip().lower() != "spice":
            raise InputError(
                f"{name}: a SPICE file orients its coils as SPICE does, so convention cannot be "
                f"{brief(convention)}. Leave it out."
            )
        return read_spice(files, name, ports, parameters or {}, dialect_named(dialect))
    if ports:
        raise InputError(f"{name} has its own ports, in rows that start with P. Leave out ports.")
    if dialect is not None:
        raise InputError(f"{name} holds rows, and only SPICE files have a dialect. Leave it out.")
    text = files.text(name)
    try:
        each = _JSON_BYTES if suffix == ".json" else _PYTHON_BYTES
        check_memory(each * len(text), "Reading it", "Use a smaller circuit.")
        rows, defined, own_convention = (_json_rows if suffix == ".json" else _python_rows)(text)
        if isinstance(defined, Mapping):
            defined = overridden(defined, parameters or {})
        chosen = own_convention if convention is None else convention
        return Circuit.from_rows(rows, defined, convention=chosen)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (RecursionError, MemoryError):
        raise InputError(f"{name}: its brackets nest too deeply.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for key, value in pairs:
        if merged.setdefault(key, value) is not value and merged[key] != value:
            raise InputError(f"{brief(key)} is given twice, with different values. Keep one.")
    return merged


def _json_rows(text: str) -> tuple[Any, Any, Any]:
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}, column {error.colno}: {error.msg}. It must be plain JSON."
        ) from None
    except InputError:
        raise
    except ValueError:
        raise InputError("a number in it has too many digits.") from None
    if not isinstance(document, dict) or "rows" not in document:
        raise InputError('it must be an object with "rows", and optionally "parameters".')
    return document["rows"], document.get("parameters") or {}, document.get("convention")


def _python_rows(text: str) -> tuple[Any, Any, Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            statements = ast.parse(text).body
    except SyntaxError as error:
        raise InputError(f"line {error.lineno}: {error.msg}.") from None
    except ValueError as error:
        raise InputError(f"{error}.") from None
    found: dict[str, Any] = {}
    for statement in statements:
        match statement:
            case ast.Expr(ast.Constant(str())) | ast.Assign([ast.Name("metadata")]):
                continue
            case ast.Assign([ast.Name("jc_components" | "circuit_parameters" as name)], value) if (
                name not in found
            ):
                found[name] = _literal(value)
            case _:
                raise InputError(
                    f"line {statement.lineno}: the file is read and never run, so it may hold only "
                    "one plain assignment each to jc_components, circuit_parameters and metadata."
                )
    if "jc_components" not in found:
        raise InputError("it has no jc_components list.")
    return found["jc_components"], found.get("circuit_parameters") or {}, "josephsoncircuits"


def _literal(node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError, OverflowError):
        culprit = next(
            (n for n in ast.walk(node) if isinstance(n, ast.Call | ast.Name | ast.BinOp)), node
        )
        raise InputError(
            f"line {culprit.lineno}: only literals are read. Put arithmetic in quotes."
        ) from None
