"""The JSON file of comparison results. docs/benchmarks.md gives its fields."""

import json
import math
from collections.abc import Iterator
from statistics import median
from typing import Any, NamedTuple

from fstcore.errors import FormatError
from fstcore.formats.files import FilePath, as_utf8, read_bytes, write_text

VERSION = 1

#: One run on one machine, and one side's result on one task in it.
Run = dict[str, Any]
Row = dict[str, Any]

_LEAST_GAP = 0.05  # times that are closer than this are tied, however steady they are
_NUMBER = int | float
_FIELDS: dict[str, dict[str, Any]] = {
    "run": {"date": str, "command": str}
    | dict.fromkeys(("hardware", "versions", "published_sizes_that_fit"), dict),
    "hardware": {"cores": int, "memory_bytes": int, "gpu": str | None}
    | dict.fromkeys(("name", "cpu", "system"), str),
    "workloads": {"name": str, "states": int, "arcs": int, "factor_arcs": int | None, "fits": list},
    "rows": {"workload": str, "task": str, "side": str, "status": str, "peer": bool, "length": int | None},
    "limits": {"workload": str, "task": str, "side": str, "seconds": _NUMBER, "bound": str},
    "gpu_work": {"workload": str, "task": str, "estimated_seconds": dict, "launches": _NUMBER}
    | dict.fromkeys(("instructions_an_arc", "warp_instructions", "atomics_an_arc", "bytes"), _NUMBER),
    "ok": {"seconds": list, "inputs": int, "steps": int, "peak_bytes": int, "checked_by": str}
    | dict.fromkeys(("load_seconds", "warm_seconds", "first_seconds"), _NUMBER),
    "not ok": {"detail": str},
}


def write_results(path: FilePath, runs: list[Run]) -> None:
    content = {"format": "fstcore comparison", "version": VERSION, "runs": runs}
    write_text(path, json.dumps(content, indent=1) + "\n")


def read_results(path: FilePath) -> list[Run]:
    try:
        content = json.loads(as_utf8(read_bytes(path), path, None))
    except json.JSONDecodeError as error:
        raise FormatError(path, f"this is not JSON: {error.msg}", error.lineno) from None
    if not isinstance(content, dict) or content.get("format") != "fstcore comparison":
        raise FormatError(path, "this is not the JSON that fstcore compare writes")
    if content.get("version") != VERSION:
        cause = f"these are results of version {content.get('version')}; upgrade fstcore to read them"
        raise FormatError(path, cause)

    def check(entry: Any, fields: dict[str, Any], place: str) -> None:
        for name, kind in fields.items():
            if not isinstance(entry, dict) or name not in entry or not isinstance(entry[name], kind):
                raise FormatError(path, f'{place} has no valid "{name}"')

    check(content, {"runs": list}, "the file")
    for number, run in enumerate(content["runs"], 1):
        check(run, _FIELDS["run"] | dict.fromkeys(("workloads", "rows", "limits"), list), f"run {number}")
        check(run["hardware"], _FIELDS["hardware"], f"the hardware of run {number}")
        for part in ("workloads", "rows", "limits", "gpu_work"):
            for at, entry in enumerate(run.get(part) or ()):
                check(entry, _FIELDS[part], place := f"{part}[{at}] of run {number}")
                if part == "rows":
                    check(entry, _FIELDS["ok" if entry["status"] == "ok" else "not ok"], place)
                    times = entry["seconds"] if entry["status"] == "ok" else [0]
                    are_numbers = all(isinstance(each, _NUMBER) and math.isfinite(each) for each in times)
                    if not (times and are_numbers):
                        raise FormatError(path, f'{place} has no valid "seconds"')
    return content["runs"]


class Timing(NamedTuple):
    """A side whose answer was right."""

    row: Row
    seconds: float  # the median
    spread: float | None  # the median distance of the repeats from their median, as a share of it
    ratio: float  # how many times faster than the baseline
    rank: int  # its finishing place

    def ties_with(self, other: "Timing") -> bool:
        noise = 2 * sum((each.spread or 0.0) * each.seconds for each in (self, other))
        return abs(self.seconds - other.seconds) <= max(noise, _LEAST_GAP * min(self.seconds, other.seconds))


class Contest(NamedTuple):
    """The sides of one task on one workload. Those that are wrong or did not finish have no timing."""

    workload: str
    task: str
    rows: list[Row]
    baseline: str | None
    timings: dict[str, Timing]  # fastest first

    @property
    def without_path(self) -> tuple[int, int] | None:
        """How many inputs have no path, and how many there are, if the run recorded that."""
        rows = (each.row for each in self.timings.values())
        counted = ((row["no_path"], row["inputs"]) for row in rows if isinstance(row.get("no_path"), int))
        return next(counted, None)

    @property
    def best_peer(self) -> Timing | None:
        return next((each for each in self.timings.values() if each.row["peer"]), None)

    @property
    def is_empty(self) -> bool:
        return self.without_path is not None and self.without_path[0] >= self.without_path[1]


def contests(run: Run) -> Iterator[Contest]:
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in run["rows"]:
        groups.setdefault((row["workload"], row["task"]), []).append(row)
    for (workload, task), rows in groups.items():
        right = {row["side"]: row for row in rows if row["status"] == "ok"}
        times = {side: max(median(row["seconds"]), 1e-9) for side, row in right.items()}
        baseline = next((side for side, row in right.items() if row["peer"]), next(iter(right), None))
        timings = {}
        for rank, side in enumerate(sorted(times, key=times.__getitem__), 1):
            repeats = right[side]["seconds"]
            distances = [abs(each - times[side]) / times[side] for each in repeats]
            spread = median(distances) if len(repeats) > 1 else None
            ratio = times[baseline or side] / times[side]
            timings[side] = Timing(right[side], times[side], spread, ratio, rank)
        yield Contest(workload, task, rows, baseline, timings)
