"""What made a result, as the text that is stored with it. The text is JSON, and is never run."""

import base64
import json
import numbers
import os
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict

from pytwpa.base.errors import InputError
from pytwpa.base.limits import available_memory

_PLAIN, _PACKED = "json", "json+zlib+base64"
_LONGEST_PLAIN = 20_000  # characters: a typed design stays readable in ncdump, a netlist shrinks
_MEMORY_PER_CHARACTER = 20  # bytes that parsed rows take, for each character of their JSON
_LONGEST_UNPACKED = 2**31  # characters; the most elements that a circuit may have take less
_COMPLEX = "__complex__"


class OriginAttributes(TypedDict, total=False):
    """An `Origin` as it is stored. A result that records no design has none of these."""

    design: str
    design_encoding: str
    convention: str


@dataclass(frozen=True)
class Origin:
    """A design's tables, the text of the files that they name, and what no table can say."""

    tables: Mapping[str, Any]
    convention: str  # that the source was read with
    files: Mapping[str, str] = field(default_factory=dict)
    keywords: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by Design's method

    def attributes(self) -> OriginAttributes:
        """Return the attributes that hold it in a stored result."""
        document = {"tables": self.tables, "files": self.files, "keywords": self.keywords}
        text, encoding = json.dumps(document, default=_as_json), _PLAIN
        if len(text) > _LONGEST_PLAIN:
            text, encoding = base64.b64encode(zlib.compress(text.encode())).decode(), _PACKED
        return {"design": text, "design_encoding": encoding, "convention": self.convention}

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> "Origin":
        if "design" not in attributes:
            raise InputError(
                "This result does not record the design that made it: it is from an earlier "
                "release, or from `compress` or `sweep` called without a design. Run its own "
                "design file, netlist or program instead."
            )
        try:
            text = _unpacked(attributes["design"], attributes["design_encoding"])
            document = json.loads(text, object_hook=_from_json)
            return cls(
                dict(document["tables"]),
                str(attributes["convention"]),
                {name: str(content) for name, content in document["files"].items()},
                {call: dict(given) for call, given in document["keywords"].items()},
            )
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError, zlib.error):
            raise InputError(
                "The design that this result records is damaged. Run its own design file or "
                "netlist instead."
            ) from None


# Called only when a result is saved or opened up, so that a simulation does not pay for it.
LazyOrigin = Callable[[], Origin]


def _unpacked(text: str, encoding: str) -> str:
    if encoding == _PLAIN:
        return text
    if encoding != _PACKED:
        raise InputError("This result's design is in a form from a later pytwpa. Upgrade pytwpa.")
    room = int(min(available_memory() / _MEMORY_PER_CHARACTER, _LONGEST_UNPACKED)) + 1
    unpacker = zlib.decompressobj()
    data = unpacker.decompress(base64.b64decode(text, validate=True), room)
    if len(data) == room:
        raise InputError("This result's design is too large for the memory here.")
    if not unpacker.eof:
        raise ValueError("cut short")
    return data.decode()


def _as_json(value: Any) -> Any:
    """Turn what a design built in Python may hold, and JSON may not, into plain values."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, complex):
        return {_COMPLEX: [value.real, value.imag]}
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, range | set | frozenset):
        return list(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


def _from_json(table: dict[str, Any]) -> Any:
    return complex(*table[_COMPLEX]) if list(table) == [_COMPLEX] else table
