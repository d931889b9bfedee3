"""The paper's synthesis methods, one at a time. `pytwpa.Design` puts them together."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pytwpa.synthesis.continuum import loading_coefficients
    from pytwpa.synthesis.filters import diplexer, ladder_filter
    from pytwpa.synthesis.prototypes import prototype
    from pytwpa.synthesis.reactance import foster

__all__ = ["diplexer", "foster", "ladder_filter", "loading_coefficients", "prototype"]
_HOMES = {
    "diplexer": "filters",
    "foster": "reactance",
    "ladder_filter": "filters",
    "loading_coefficients": "continuum",
    "prototype": "prototypes",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that reading a design does not load numba."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
