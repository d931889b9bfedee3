"""Describes pytwpa's public interface, and tells what a change to it would break.

To add today's new names to the record, run `python tests/public_interface.py unreleased`. At a
release, rename data/interface/unreleased.json after it. A release's record is never edited.
"""

import argparse
import ast
import dataclasses
import importlib
import inspect
import json
import pkgutil
import sys
import textwrap
import typing
from pathlib import Path

from pydantic import BaseModel

import pytwpa as tw

RECORDS = Path(__file__).parent / "data" / "interface"
MODULES = ("", ".elements", ".dispersion", ".synthesis", ".plot")
# Users receive these, though no public module exports them.
RECEIVED = (
    "Check",
    "Cable",
    "Component",
    "Compression",
    "Fit",
    "FittedTrace",
    "Gradient",
    "Optimum",
    "Part",
    "Sensitivity",
    "Sweep",
)
OPERATORS = ("__add__", "__or__", "__mul__", "__rmul__", "__len__", "__iter__", "__getitem__")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
REQUIRED = "required"


def describe_call(function):
    """Return each public parameter as [name, kind, default]."""
    parameters = [
        [p.name, p.kind.name, REQUIRED if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]
    return {"kind": "call", "parameters": parameters}


def instance_attributes(cls):
    names = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(cls)))):
        is_stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if is_stored and ast.unparse(node.value) == "self":
            names.append(node.attr)
    return names


def describe_class(label, cls):
    if issubclass(cls, BaseException):
        return {label: {"kind": "exception", "bases": [base.__name__ for base in cls.__mro__]}}
    found = {label: {"kind": "value"} if cls.__name__ in RECEIVED else describe_call(cls)}
    for name in {*dir(cls), *instance_attributes(cls)}:
        if not name.startswith("_") or name in OPERATORS and name in dir(cls):
            member = getattr(cls, name, None)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            found[f"{label}.{name}"] = describe_call(member) if is_method else {"kind": "value"}
    return found


def classes_by_name():
    """Find the package's classes wherever they live, since their modules are private."""
    found = {}
    for module in pkgutil.walk_packages(tw.__path__, "pytwpa."):
        if not module.name.endswith("__main__"):
            for name, value in vars(importlib.import_module(module.name)).items():
                if inspect.isclass(value) and value.__module__ == module.name:
                    found.setdefault(name, []).append(value)
    return found


def describe_python(classes):
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"pytwpa{suffix}")
        for name in module.__all__:
            label, value = f"pytwpa{suffix}.{name}", getattr(module, name)
            if inspect.isclass(value):
                found |= describe_class(label, value)
            else:
                found[label] = describe_call(value) if callable(value) else {"kind": "value"}
    for name in RECEIVED:
        (cls,) = classes[name]
        found |= describe_class(name, cls)
    return found


def describe_command(label, parser):
    found = {label: {"kind": "value"}}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                found |= describe_command(f"{label} {name}", command)
            continue
        for flag in action.option_strings or [f"<{action.dest}>"]:
            found[f"{label} {flag}"] = {
                "kind": f"{type(action).__name__} of {action.nargs}",
                "default": REQUIRED if action.required else repr(action.default),
                "choices": action.choices and list(action.choices),
            }
    return found


def annotations_in(annotation):
    yield annotation
    for inner in typing.get_args(annotation):
        yield from annotations_in(inner)


def describe_table(label, table):
    found = {}
    for name, field in table.model_fields.items():
        key, words = f"{label}{field.alias or name}", []
        for inner in annotations_in(field.annotation):
            if inspect.isclass(inner) and issubclass(inner, BaseModel) and inner is not table:
                found |= describe_table(f"{key}.", inner)
            elif typing.get_origin(inner) is typing.Literal:
                words += typing.get_args(inner)
        default = "a table" if isinstance(field.default, BaseModel) else repr(field.default)
        found[key] = {"kind": "key", "default": REQUIRED if field.is_required() else default}
        found[key] |= {"words": words} if words else {}
    return found


def describe():
    """Return a description of every public name, flag and design key."""
    classes = classes_by_name()
    parser = importlib.import_module("pytwpa.cli.main")._parser()
    (specification,) = classes["Specification"]
    keys = describe_table("key ", specification)
    return describe_python(classes) | describe_command("$ pytwpa", parser) | keys


def call_breaks(old, new):
    """Yield the ways in which a call that suited the old parameters may not suit the new."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in [other for _, other, _ in new]:
                yield f"no longer takes *{name}"
        elif name not in now:
            yield f"lost {name}"
        else:
            new_place, new_kind, new_default = now[name]
            if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
                yield f"takes {name} in another way"
            elif kind in POSITIONAL and new_place != place:
                yield f"moved {name}"
            if default not in (REQUIRED, new_default):
                yield f"changed the default of {name}"
    known = [name for name, _, _ in old]
    for name, kind, default in new:
        if name not in known and default == REQUIRED and not kind.startswith("VAR_"):
            yield f"now needs {name}"


def entry_breaks(old, new):
    if new is None:
        yield "is gone"
    elif old["kind"] != new["kind"]:
        yield f"was a {old['kind']}, and is a {new['kind']}"
    else:
        yield from call_breaks(old.get("parameters", []), new.get("parameters", []))
        if old.get("default") not in (REQUIRED, new.get("default")):
            yield "changed its default"
        if new.get("choices") and not set(old["choices"] or [None]) <= set(new["choices"]):
            yield "takes fewer choices"
        for part in ("bases", "words"):
            if lost := set(old.get(part, [])) - set(new.get(part, [])):
                yield f"lost the {part} {sorted(lost)}"


def breaks(old, new):
    """Return all that worked with the old interface and may fail with the new."""
    found = [f"{name} {fault}" for name in old for fault in entry_breaks(old[name], new.get(name))]
    for name in new.keys() - old.keys():
        owner = name.rpartition("." if name.startswith("key ") else " ")[0]
        if new[name].get("default") == REQUIRED and (owner in old or not owner):
            found.append(f"{name} is new, and required")
    return found


def read_record(path):
    return json.loads(path.read_text(encoding="utf-8"))


if __name__ == "__main__":
    target, entries = RECORDS / f"{sys.argv[1]}.json", describe()
    for earlier in set(RECORDS.glob("*.json")) - {target}:
        recorded = read_record(earlier)
        entries = {name: entry for name, entry in entries.items() if recorded.get(name) != entry}
    lines = [f"{json.dumps(name)}: {json.dumps(entries[name])}" for name in sorted(entries)]
    target.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
