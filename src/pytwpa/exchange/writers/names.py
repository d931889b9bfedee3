"""Names that JoSIM, ngspice and JosephsonCircuits.jl all read as they are meant."""

import re

# JoSIM grounds any node whose name contains "gnd", and takes a source's waveform from the first
# of these words that it finds anywhere on the line.
_MISREAD_PART = re.compile(r"g(?=nd)|p(?=wl|ulse)", re.IGNORECASE)
# To ngspice these are vectors, constants, operators or keywords of a source's line.
_KEYWORD = re.compile(
    r"time|frequency|temper|hertz|all[viy]?|and|or|not|eq|ne|gt|lt|ge|le|vs|ac|dc|sin|sine|exp"
    r"|sffm|am|distof[12]|trnoise|trrandom|portnum|z0|params|poly|table|value|noise|off|law_.*",
    re.IGNORECASE,
)
# Other digits first would be read as a number ("1k"), as another node ("01") or as ground ("00").
_PLAIN_NODE = re.compile(r"[1-9][0-9]{0,5}|[A-Za-z]\w*")
_LONGEST = 60  # characters, which keeps lines readable


def derived(name: str, tag: object) -> str:
    """Name something that an export adds. The null keeps it apart from the user's names."""
    return f"{name}\0{tag}"


class Names:
    """Gives each name a plain spelling, distinct from the others whatever the letter case."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, str], str] = {}
        self._taken: set[str] = set()

    def node(self, name: str) -> str:
        if name == "0":
            return name
        plain = _plain(name)
        is_safe = _PLAIN_NODE.fullmatch(plain) and not _KEYWORD.fullmatch(plain)
        return self._distinct((name, ""), plain if is_safe else f"n_{plain}")

    def element(self, name: str, letter: str = "") -> str:
        """Return a name that starts with `letter`, by which SPICE tells an element's kind."""
        plain = _plain(name)
        starts_right = plain.upper().startswith(letter)
        return self._distinct((name, letter), plain if starts_right else letter + plain)

    def _distinct(self, key: tuple[str, str], wanted: str) -> str:
        if key not in self._known:
            candidate = wanted = _MISREAD_PART.sub(r"\g<0>_", wanted)
            if candidate.lower() in self._taken:
                candidate = f"{wanted}_{len(self._taken)}"
            while candidate.lower() in self._taken:
                candidate += "_"
            self._taken.add(candidate.lower())
            self._known[key] = candidate
        return self._known[key]


def _plain(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]", "_", name)[:_LONGEST]
