"""What the plots share."""

import io
import warnings
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from pytwpa.base.files import PathLike, write_bytes

SIZE = (7.5, 4.2)  # inches: a page's width
_TALL = 6.8  # inches, for two panels
_AXIS_LABELS, _CLEARANCE = 0.5, 0.1  # inches: of ticks and a label under a panel, and over a legend
_LEGEND_WIDTH, _SYMBOL_WIDTH = 92, 8  # in characters: over the data, and of a symbol with its gaps
FREQUENCY = "Frequency (GHz)"


def axes(ax: Axes | None, xlabel: str, ylabel: str, *, is_tall: bool = False) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        size = (SIZE[0], _TALL) if is_tall else SIZE
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.set_xlabel(literal(xlabel))
    ax.set_ylabel(literal(ylabel))
    ax.grid(alpha=0.3)
    ax.margins(x=0)
    return ax


def panel_below(ax: Axes, xlabel: str, ylabel: str) -> Axes | None:
    """Give the lower half of an Axes' place to a new one. One that was placed by hand has none."""
    if (place := ax.get_subplotspec()) is None:
        return None
    halves = place.subgridspec(2, 1)
    ax.set_subplotspec(halves[0])
    return axes(ax.figure.add_subplot(halves[1]), xlabel, ylabel)


def titled(ax: Axes, title: str, colour: str = "black") -> Axes:
    """Put a title over the legend, and keep it there when the legend grows."""
    if (box := ax.get_legend()) is None:
        ax.set_title(literal(title), loc="left", color=colour)
    else:
        box.set_title(literal(title))
        box.get_title().set_fontsize("large")
        box.get_title().set_color(colour)
    return ax


def literal(text: object) -> str:
    """Keep users' text from being read as mathematics, or hidden as a legend's private label."""
    plain = "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain


def _columns(labels: list[str]) -> int:
    """Return the most columns that fit. Matplotlib fills them in order, the first ones longest."""
    lengths = [len(label) + _SYMBOL_WIDTH for label in labels]
    for count in range(min(len(labels), _LEGEND_WIDTH // _SYMBOL_WIDTH), 1, -1):
        if sum(column.max() for column in np.array_split(lengths, count)) <= _LEGEND_WIDTH:
            return count
    return 1


def legend(ax: Axes) -> Axes:
    """Put it above the data, where it hides nothing."""
    if labels := ax.get_legend_handles_labels()[1]:
        columns, old = _columns(labels), ax.get_legend()
        box = ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
            alignment="left",
        )
        if old is not None and (title := old.get_title()).get_text():
            box.set_title(title.get_text(), prop=title.get_fontproperties())
            box.get_title().set_color(title.get_color())
    return ax


def _stack(figure: Figure, upper: float, lower: float) -> None:
    """Make room for two panels, under legends of these heights in inches."""
    top, gap = upper + _CLEARANCE, lower + _AXIS_LABELS + _CLEARANCE
    each = (_TALL - top - gap - _AXIS_LABELS) / 2
    figure.subplots_adjust(
        right=0.97, bottom=_AXIS_LABELS / _TALL, top=1 - top / _TALL, hspace=gap / each
    )


def _lay_out(figure: Figure) -> None:
    """Fitting the layout takes another drawing, so it is done only where plain margins fail."""
    legends = [box for ax in figure.axes if (box := ax.get_legend()) is not None]
    if len({ax.get_position().y0 for ax in figure.axes}) > 1 and len(legends) > 1:
        figure.set_figheight(_TALL)
        heights = [box.get_window_extent().height / figure.dpi for box in legends]
        if len(figure.axes) == 2 and sum(heights) < _TALL / 2:
            _stack(figure, *heights)
            return
    if len(legends) > 1 or any(b.get_window_extent().y1 > figure.bbox.y1 for b in legends):
        figure.set_layout_engine("constrained")


def png(draw: Callable[[Axes], object], size: tuple[float, float] = SIZE) -> bytes:
    """Make a picture without pyplot, which would want a screen."""
    figure = Figure(figsize=size, dpi=120)
    canvas = FigureCanvasAgg(figure)  # whose one renderer then measures each text once
    figure.subplots_adjust(left=0.11, right=0.89, bottom=0.13, top=0.87)
    draw(figure.add_subplot())
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        _lay_out(figure)
        canvas.print_figure(image, format="png", pil_kwargs={"compress_level": 3})
    return image.getvalue()


def save(path: PathLike, draw: Callable[[Axes], object], size: tuple[float, float] = SIZE) -> None:
    write_bytes(path, png(draw, size))
