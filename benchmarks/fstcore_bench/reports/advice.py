"""Which backend to use, as flags that can be typed."""

import re

from fstcore_bench.reports.document import as_ratio, as_time
from fstcore_bench.reports.results import Contest, Run, Timing, contests

_ADVISED = ("Viterbi", "forward", "forward-backward")


def flags_of(side: str, has_factors: bool) -> str | None:
    """Return how a user runs one of fstcore's sides, or None if it exists only to be measured."""
    backend, *details = side.split(", ")
    words, form = f"--backend {backend}", " on the composed model" if has_factors else ""
    for detail in details:
        if detail == "two factors":
            form = " on the two factors"
        elif detail in ("arcs", "inputs"):
            words += f" --split {detail}"
        elif match := re.fullmatch(r"(\d+) threads?", detail):
            words += f" --threads {match[1]}"
        elif match := re.fullmatch(r"(\d+) ranks?", detail):
            words = f"mpirun -n {match[1]} fstcore ... {words} --threads 1"
        else:
            return None
    return words + form


def winners(contest: Contest) -> dict[str, Timing]:
    """Return the fastest of fstcore's sides that a user can choose, and those that tie with it."""
    timings = contest.timings.items()
    ours = {side: t for side, t in timings if not t.row["peer"] and flags_of(side, False) is not None}
    return {side: timing for side, timing in ours.items() if timing.ties_with(next(iter(ours.values())))}


def against_the_peer(contest: Contest, timing: Timing) -> str:
    baseline = contest.timings[contest.baseline or ""]
    if not baseline.row["peer"]:
        return "no peer ran"
    return f"{'a tie with' if timing.ties_with(baseline) else as_ratio(timing.ratio)} {contest.baseline}"


def advice(run: Run) -> list[list[str]]:
    table = [["Workload", "Work", "Use", "Time", "Speed"]]
    factored = {each["name"] for each in run["workloads"] if each["factor_arcs"] is not None}
    for contest in contests(run):
        about, tied = [contest.workload, contest.task], winners(contest)
        if contest.task in _ADVISED and contest.is_empty:
            table.append([*about, "no advice: no input has a path", "not compared", "not compared"])
        elif contest.task in _ADVISED:
            for side, timing in tied.items():
                use = f"{flags_of(side, contest.workload in factored)}{' (a tie)' if len(tied) > 1 else ''}"
                table.append([*about, use, as_time(timing.seconds), against_the_peer(contest, timing)])
    return table
