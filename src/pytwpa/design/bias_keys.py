"""The keys that bias a chip, and that a synthesised line is also matched to."""

from collections.abc import Iterable

from pytwpa.base.errors import warn
from pytwpa.design.schema import Specification

_BIAS_KEYS = ("flux", "dc_current")


def warn_if_chip_follows(spec: Specification, keys: Iterable[str]) -> None:
    """Warn if a study turns a knob of the laboratory's, and synthesis answers with a new chip."""
    if spec.line is None or spec.is_built:
        return
    paths = {key: key.split(".") for key in keys}
    biases = [key for key, path in paths.items() if path[0] == "element" and path[-1] in _BIAS_KEYS]
    if biases:
        warn(
            f"The chip changes with {' and '.join(biases)}: the line is synthesised anew at each "
            "value, and its components follow the element's inductance. To study one chip, freeze "
            "it with `pytwpa export FILE --out chip.toml` and use that file, or give "
            "line.ground_capacitance in place of line.impedance."
        )
