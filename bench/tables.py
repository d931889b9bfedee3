"""The generated tables of docs/performance.md. The page itself names them and their columns."""

import re
from pathlib import Path

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
_KEY_COLUMNS = {"builds": 2, "kernels": 2}  # how many columns name a row, where that is not one


def _section(text, name):
    found = re.search(rf"<!-- {re.escape(name)} -->\n(.*?)<!-- end -->", text, re.DOTALL)
    if found is None:
        raise ValueError(f"{PAGE.name} has no section <!-- {name} --> … <!-- end -->. Add one.")
    return found


def lines_of(text, name):
    """Return the cells of a table's lines: its header, its rule, and then its rows."""
    lines = _section(text, name)[1].splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def with_section(text, name, body):
    found = _section(text, name)
    return text[: found.start(1)] + body + text[found.end(1) :]


def with_rows(text, name, rows):
    """Return the page with these rows in a table. They replace any rows of the same names."""
    header, rule, *known = lines_of(text, name)
    merged = {tuple(row[: _KEY_COLUMNS.get(name, 1)]): row for row in [*known, *rows]}
    lines = [header, rule, *merged.values()]
    return with_section(text, name, "".join(f"| {' | '.join(line)} |\n" for line in lines))
