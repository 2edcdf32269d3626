"""A report for a terminal, and in Markdown."""

import re

from fstcore.errors import printable
from fstcore_bench.reports.document import Section


def as_terminal(sections: list[Section]) -> str:
    lines = []
    for section in sections:
        if section.brief:
            table = [list(map(printable, row)) for row in section.table]
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            lines += [printable(section.title), *([printable(section.note)] if section.note else [])]
            lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table] + [""]
    return "\n".join(lines)


def as_markdown(sections: list[Section]) -> str:
    lines = ["# fstcore comparison", ""]
    for section in sections:
        lines += [f"{'#' * section.level} {_escaped(section.title)}", ""]
        lines += [_escaped(section.note), ""] if section.note else []
        rows = [f"| {' | '.join(map(_escaped, row))} |" for row in section.table]
        if rows:
            lines += [rows[0], "|---" * len(section.table[0]) + "|", *rows[1:], ""]
    return "\n".join(lines)


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&#~$!])", r"\\\1", printable(text))
