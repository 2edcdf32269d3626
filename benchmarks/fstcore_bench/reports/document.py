"""The parts of a report: plain text in sections that any format can show."""

from collections.abc import Sequence
from typing import NamedTuple


class Plot(NamedTuple):
    """Lines through points, or with no `x_label` a dot for each series."""

    x_label: str | None
    y_label: str
    series: dict[str, list[tuple[float, float]]]


class Bar(NamedTuple):
    """One job in the chart that opens the page."""

    job: str
    ratio: float  # fstcore's speed as a multiple of the best peer's
    caption: str
    is_tie: bool


class Section(NamedTuple):
    title: str
    note: str = ""
    table: Sequence[Sequence[str]] = ()  # the first row is its head
    plot: Plot | None = None
    level: int = 3
    brief: bool = False  # whether a terminal shows it


def as_time(value: float) -> str:
    return (
        f"{value * 1000:.3g} ms" if value < 0.9995 else f"{value:.3g} s" if value < 100 else f"{value:,.0f} s"
    )


def as_ratio(value: float) -> str:
    return f"{value:.0f}x" if value >= 99.5 else f"{value:.1f}x" if value >= 1 else f"{value:.2g}x"
