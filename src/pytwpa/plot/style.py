"""What the plots share."""

import io
import warnings
from collections.abc import Callable

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pytwpa.base.files import PathLike, write_bytes

SIZE = (7.5, 4.2)  # inches: a page's width
FREQUENCY = "Frequency (GHz)"


def axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    ax.set_xlabel(literal(xlabel))
    ax.set_ylabel(literal(ylabel))
    ax.grid(alpha=0.3)
    ax.margins(x=0)
    return ax


def literal(text: object) -> str:
    """Keep users' text from being read as mathematics, or hidden as a legend's private label."""
    plain = "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain


def legend(ax: Axes) -> Axes:
    """Put it above the data, where it hides nothing."""
    if count := len(ax.get_legend_handles_labels()[0]):
        longest = max(map(len, ax.get_legend_handles_labels()[1]))
        columns = max(min(count, 90 // (longest + 8)), 1)
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
        )
    return ax


def save(path: PathLike, draw: Callable[[Axes], object], size: tuple[float, float] = SIZE) -> None:
    """Write a PNG without pyplot, which would want a screen."""
    figure = Figure(figsize=size, dpi=120)
    figure.subplots_adjust(left=0.11, right=0.89, bottom=0.13, top=0.87)
    draw(figure.add_subplot())
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(image, format="png", pil_kwargs={"compress_level": 3})
    write_bytes(path, image.getbuffer())
