"""A report as one HTML page that needs no other file and no network. It needs the `report` extra."""

import base64
import io
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from fstcore.errors import printable
from fstcore_bench.reports.document import Plot, Section

_STYLE: Any = {
    "text.parse_math": False,
    "svg.hashsalt": "fstcore",
    "font.size": 10,
    "axes.grid": True,
    "grid.alpha": 0.3,
}
_MARKERS = "osD^vP<>Xh"


def as_html(sections: list[Section]) -> str:
    template = files("fstcore_bench.reports").joinpath("page.html").read_text("utf-8")
    sides = list(dict.fromkeys(side for each in sections if each.plot for side in each.plot.series))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(template).render(sections=sections, draw=lambda plot: _draw(plot, sides))


def colour(number: int) -> Any:
    """Return a colour that no other side has: ten strong ones, ten pale ones, and then dark ones."""
    if number < 20:
        return matplotlib.colormaps["tab20"](2 * number % 20 + number // 10)
    return hsv_to_rgb((number * 0.618034 % 1, 0.9, 0.45))


def _draw(plot: Plot, sides: list[str]) -> str:
    """Return a picture as a data URL. A side has the same colour and marker in every one."""
    with matplotlib.rc_context(_STYLE):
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
        else:
            axes.set(xlabel=printable(plot.y_label), ylim=(len(names) - 0.5, -0.5))
            axes.set_yticks(range(len(names)), names)
        for axis in (axes.xaxis, axes.yaxis) if plot.x_label else (axes.xaxis,):
            low, high = axis.get_view_interval()
            ticks: Any = (1,) if high > 200 * low else (1, 2, 5) if high > 5 * low else "all"
            axis.set_major_locator(LogLocator(subs=ticks))
            axis.set_major_formatter(FuncFormatter(lambda at, _: f"{at:,.0f}" if at >= 1000 else f"{at:g}"))
            axis.set_minor_formatter(NullFormatter())
        picture = io.BytesIO()
        figure.savefig(picture, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
