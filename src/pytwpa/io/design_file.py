"""Design files, and the examples that come with the package."""

import re
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING

from pytwpa._errors import InputError, suggestion
from pytwpa.io.files import Files, PathLike, as_path, read_text

if TYPE_CHECKING:
    from pytwpa.synthesis.design import Design

EXAMPLES = Path(__file__).parent.parent / "examples"


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def locate(path: PathLike) -> Path:
    """Return the file, or the bundled example of that name if there is no such file."""
    file = as_path(path)
    if file.suffix or len(file.parts) != 1 or (len(str(file)) < 200 and file.is_file()):
        return file
    if str(file) in example_names():
        return EXAMPLES / f"{file}.toml"
    hint = suggestion(str(file), [*example_names(), *map(str, Path().glob("*.toml"))])
    raise InputError(f"{str(file)[:80]}: no such file or example.{hint} The examples are {', '.join(example_names())}.")


def read_design(path: PathLike) -> "Design":
    """Read a TOML design file, or a bundled example by its name."""
    from pytwpa.synthesis.design import Design

    file = locate(path)
    text = read_text(file)
    try:
        return Design(tomllib.loads(text), _files=Files(file.parent), _name=str(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}.{_syntax_hint(text, str(error))}") from None
    except RecursionError:
        raise InputError(f"{path}: its lists or tables nest too deeply.") from None
    except InputError:
        raise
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
    return f' The line is {line[:80]!r}. Words and values with units go in quotes, as in "9 GHz".' if "=" in line else ""
