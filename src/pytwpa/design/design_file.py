"""Design files, and the examples that come with the package."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pytwpa.base.errors import InputError, suggestion
from pytwpa.base.files import Files, PathLike, as_path, read_text, write_text

if TYPE_CHECKING:
    from pytwpa.design.design import Design

EXAMPLES = Path(__file__).parent.parent / "examples"


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def locate(path: PathLike) -> Path:
    """Return the file, or the bundled example of that name if there is no such file."""
    file = as_path(path)
    if file.suffix or len(file.parts) != 1 or (len(str(file)) < 200 and file.is_file()):
        return file
    if (name := str(file).lower()) in example_names():
        return EXAMPLES / f"{name}.toml"
    hint = suggestion(str(file), [*example_names(), *map(str, Path().glob("*.toml"))])
    raise InputError(
        f"{str(file)[:80]}: no such file or example.{hint} The examples are "
        f"{', '.join(example_names())}."
    )


def read_design(path: PathLike) -> "Design":
    """Read a TOML design file, or a bundled example by its name."""
    from pytwpa.design.design import Design  # defers pydantic, for `pytwpa new`

    tables, folder = read_tables(path)
    return Design(tables, _files=Files(folder), _name=str(path))


def write_changed(text: str, folder: Path, target: Path, values: Mapping[str, Any]) -> None:
    """Write a design file with new values.

    Its comments and layout are kept, and the files that it names stay in reach.
    """
    write_text(target, moved_text(changed_text(text, values), folder, target))


def changed_text(text: str, values: Mapping[str, Any]) -> str:
    import tomlkit

    from pytwpa.design.keys import assign  # defers pydantic

    document = tomlkit.parse(text)
    for key, value in values.items():
        assign(document, key, value)
    return tomlkit.dumps(document)


def moved_text(text: str, folder: Path, target: Path) -> str:
    """Return a design file from `folder`, with the files that it names as seen from `target`."""
    import tomlkit

    document = tomlkit.parse(text)
    if folder.resolve() != target.parent.resolve():
        stages = [document.get(name, []) for name in ("before", "after")]
        stages.append(document.get("fit", {}).get("data", []))
        tables = [
            stage for group in stages for stage in (group if isinstance(group, list) else [group])
        ]
        for table, key in [(document, "netlist"), *((table, "file") for table in tables)]:
            if isinstance(table.get(key), str):
                table[key] = Path(
                    os.path.relpath(folder.resolve() / table[key], target.parent.resolve())
                ).as_posix()
    return tomlkit.dumps(document)


def read_tables(path: PathLike) -> tuple[dict[str, Any], Path]:
    """Return a design file's tables, and the folder that its own files are named from."""
    file = locate(path)
    if file.suffix.lower() == ".nc":
        raise InputError(
            f"{path} is a result, not a design. Open it with pytwpa.load; its design() is the "
            "design that made it."
        )
    text = read_text(file)
    try:
        return tomllib.loads(text), file.parent
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}.{_syntax_hint(text, str(error))}") from None
    except RecursionError:
        raise InputError(f"{path}: its lists or tables nest too deeply.") from None
    except ValueError:
        raise InputError(f"{path}: a number in it has too many digits.") from None


def _syntax_hint(text: str, message: str) -> str:
    found = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1 if found else -1].strip()
    if re.search("[“”‘’]", line):
        return f' The line is {line[:80]!r}: use straight quotes, ".'
    if re.search(r"=\s*[-+\d.]+,\d", line):
        return f" The line is {line[:80]!r}: use a point for decimals, and no commas."
    if "\\" in line:
        return f" The line is {line[:80]!r}: write paths with /, or in 'single quotes'."
    return (
        f' The line is {line[:80]!r}. Words and values with units go in quotes, as in "9 GHz".'
        if "=" in line
        else ""
    )
