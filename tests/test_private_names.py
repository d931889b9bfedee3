"""No module uses a private name of another. Accessors such as `elements_of` are the way in."""

import ast
import importlib
import inspect
from pathlib import Path

import pytest

import pytwpa as tw

ROOT = Path(tw.__file__).parent
SOURCES = sorted(path for path in ROOT.rglob("*.py") if path.name != "__main__.py")
# Python documents these, in spite of their underscores. The last two are the package's modules.
NOT_PRIVATE = {"_getframe", "_replace", "_asdict", "_fields", "_make", "_exit", "_core", "_version"}


def is_private(name):
    return name.startswith("_") and not name.endswith("_") and name not in NOT_PRIVATE


def defined_in(source):
    """Return the attributes that the classes in some source define."""
    names = set()
    for cls in ast.walk(ast.parse(source)):
        if not isinstance(cls, ast.ClassDef):
            continue
        for statement in cls.body:
            if isinstance(statement, ast.FunctionDef):
                names.add(statement.name)
            elif isinstance(statement, ast.Assign | ast.AnnAssign):
                names |= {node.id for node in stored_in(statement, ast.Name)}
        for node in stored_in(cls, ast.Attribute):
            if ast.unparse(node.value) in ("self", "cls"):
                names.add(node.attr)
    return names


def stored_in(tree, kind):
    return [n for n in ast.walk(tree) if isinstance(n, kind) and isinstance(n.ctx, ast.Store)]


def inherited_by(module):
    names = set()
    for cls in vars(module).values():
        if inspect.isclass(cls) and cls.__module__ == module.__name__:
            for base in cls.__mro__[1:]:
                try:
                    names |= defined_in(inspect.getsource(base))
                except (OSError, TypeError, IndentationError):  # built in, or made in a function
                    names |= set(vars(base))
    return names


def trespasses(source, inherited=frozenset()):
    """Return the (line, name) of each private name that is read or imported from elsewhere."""
    own, found = defined_in(source), []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load):
            is_self = ast.unparse(node.value) in ("self", "cls", "super()")
            allowed = own | inherited if is_self else own
            names = {node.attr} - allowed
        elif isinstance(node, ast.ImportFrom):
            names = {alias.name for alias in node.names}
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            names = {str(getattr(node.args[1], "value", ""))} - own
        else:
            continue
        found += [(node.lineno, name) for name in names if is_private(name)]
    return found


def test_no_module_reads_a_private_name_of_another():
    found = []
    assert len(SOURCES) > 100
    for path in SOURCES:
        source = path.read_text(encoding="utf-8")
        if trespasses(source):  # only then is the module imported, to learn what it inherits
            parts = path.relative_to(ROOT.parent).with_suffix("").parts
            module = importlib.import_module(".".join(parts).removesuffix(".__init__"))
            faults = trespasses(source, inherited_by(module))
            found += [f"{path.relative_to(ROOT)}:{line} {name}" for line, name in faults]
    assert found == []


@pytest.mark.parametrize(
    ("source", "names"),
    [
        ("design._spec", ["_spec"]),
        ("from other import _helper", ["_helper"]),
        ("getattr(point, '_steady')", ["_steady"]),
        ("class A:\n def f(self): return self._unknown", ["_unknown"]),
        ("class A:\n def f(self, other): return other._inherited", ["_inherited"]),
        ("class A:\n def f(self): return self._inherited", []),
        ("class A:\n def f(self): self._own = 1\ndef own_of(a): return a._own", []),
    ],
)
def test_the_check_tells_a_trespass_from_an_accessor(source, names):
    assert [name for _, name in trespasses(source, {"_inherited"})] == names
