"""A report as one HTML page that needs no other file and no network. It needs the `report` extra."""

import base64
import io
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
from matplotlib.axis import Axis
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from fstcore.errors import printable
from fstcore_bench.reports.document import Bar, Plot, Section

_STYLE: Any = {
    "text.parse_math": False,
    "svg.hashsalt": "fstcore",
    "font.size": 10,
    "axes.grid": True,
    "grid.alpha": 0.3,
}
_MARKERS = "osD^vP<>Xh"
_FASTER, _TIED, _SLOWER = "#2166ac", "#8a94a3", "#d6601d"


def as_html(sections: list[Section], speeds: Sequence[Bar] = ()) -> str:
    template = files("fstcore_bench.reports").joinpath("page.html").read_text("utf-8")
    sides = list(dict.fromkeys(side for each in sections if each.plot for side in each.plot.series))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    with matplotlib.rc_context(_STYLE):
        chart = _as_url(_chart(speeds)) if speeds else None
        return environment.from_string(template).render(
            chart=chart, sections=sections, draw=lambda plot: _as_url(_plot(plot, sides))
        )


def colour(number: int) -> Any:
    """Return a colour that no other side has: ten strong ones, ten pale ones, and then dark ones."""
    if number < 20:
        return matplotlib.colormaps["tab20"](2 * number % 20 + number // 10)
    return hsv_to_rgb((number * 0.618034 % 1, 0.9, 0.45))


def _chart(bars: Sequence[Bar]) -> Figure:
    """Draw bars that start at the peer's speed, so that a slower job points the other way."""
    figure = Figure((11, 1 + 0.19 * len(bars)), layout="constrained")
    axes = figure.subplots()
    for place, bar in enumerate(bars):
        shade = _TIED if bar.is_tie else _FASTER if bar.ratio > 1 else _SLOWER
        axes.barh(place, bar.ratio - 1, left=1, height=0.7, color=shade)
        end = max(bar.ratio, 1), place
        axes.annotate(printable(bar.caption), end, (4, 0), textcoords="offset points", va="center", size=9)
    ratios = [1, *(bar.ratio for bar in bars)]
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(min(ratios) / 1.3, max(ratios) * 3), ylim=(len(bars) - 0.3, -0.7))
    axes.set_xlabel("Speed, as a multiple of the best peer's")
    axes.set_yticks(range(len(bars)), [printable(bar.job) for bar in bars], size=9)
    axes.tick_params(top=True, labeltop=True)
    axes.grid(False, axis="y")
    axes.set_axisbelow(True)
    axes.spines["right"].set_visible(False)
    _label_plainly(axes.xaxis)
    return figure


def _plot(plot: Plot, sides: list[str]) -> Figure:
    """Draw times. A side has the same colour and marker in every plot."""
    figure = Figure((9, 4.6 if plot.x_label else 1 + 0.3 * len(plot.series)), layout="constrained")
    axes = figure.subplots()
    names = [printable(side) for side in plot.series]
    for place, (side, points) in enumerate(plot.series.items()):
        number = sides.index(side)
        x, y = zip(*points, strict=True) if plot.x_label else ([points[0][1]], [place])
        style = "--" if number > 9 else "-"
        axes.plot(x, y, color=colour(number), marker=_MARKERS[number % 9], linestyle=style)
    axes.set_xscale("log")
    if plot.x_label:
        axes.set(yscale="log", xlabel=plot.x_label, ylabel=printable(plot.y_label))
        figure.legend(axes.lines, names, loc="outside right upper", frameon=False)
        _label_plainly(axes.yaxis)
    else:
        axes.set(xlabel=printable(plot.y_label), ylim=(len(names) - 0.5, -0.5))
        axes.set_yticks(range(len(names)), names)
    _label_plainly(axes.xaxis)
    return figure


def _label_plainly(axis: Axis) -> None:
    """Mark a logarithmic axis with ordinary numbers, in place of powers of ten."""
    low, high = axis.get_view_interval()
    ticks: Any = (1,) if high > 200 * low else (1, 2, 5) if high > 5 * low else "all"
    axis.set_major_locator(LogLocator(subs=ticks))
    axis.set_major_formatter(FuncFormatter(lambda at, _: f"{at:,.0f}" if at >= 1000 else f"{at:g}"))
    axis.set_minor_formatter(NullFormatter())


def _as_url(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
