"""The dialects of SPICE."""

from pytwpa._errors import InputError, brief, suggestion

DIALECTS = ("josim", "wrspice", "ngspice")


def dialect_named(name: object) -> str | None:
    """Return a dialect's name as it is spelt in `DIALECTS`, or None if none is named."""
    if name is None:
        return None
    word = str(name).strip().lower()
    if word == "spice":
        return "ngspice"
    if word not in DIALECTS:
        raise InputError(
            f'dialect must be "josim", "wrspice" or "ngspice", not {brief(name)}.'
            + suggestion(word, DIALECTS)
        )
    return word
