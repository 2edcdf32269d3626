"""Which backend to use for each job, as flags that can be typed, and its speed against the best peer."""

import re
from collections.abc import Iterator

from fstcore_bench.reports.document import Bar, as_ratio, as_time
from fstcore_bench.reports.results import Contest, Run, Timing, contests

# A side is named after a backend, or else after the command or function that it times.
_NOT_A_BACKEND = re.compile(r"fstcore[ .]\w+|total_cost")


def flags_of(side: str, has_factors: bool) -> str | None:
    """Return how a user runs one of fstcore's sides, or None if it exists only to be measured."""
    name, *details = side.split(", ")
    is_backend = not _NOT_A_BACKEND.fullmatch(name)
    words = f"--backend {name}" if is_backend else name
    form = " on the composed model" if has_factors and is_backend else ""
    for detail in details:
        if detail == "two factors":
            form = " on the two factors"
        elif detail.endswith(" file"):
            form = f" on the {detail.removeprefix('the ')}"
        elif detail in ("arcs", "inputs", "time"):
            words += f" --split {detail}"
        elif match := re.fullmatch(r"(\d+) threads?", detail):
            words += f" --threads {match[1]}"
        elif match := re.fullmatch(r"(\d+) ranks?", detail):
            words = f"mpirun -n {match[1]} fstcore ... {words} --threads 1"
        elif detail != "the graph's defaults":
            return None
    return words + form


def winners(contest: Contest) -> dict[str, Timing]:
    """Return the fastest of fstcore's sides that a user can choose, and those that tie with it."""
    timings = contest.timings.items()
    ours = {side: t for side, t in timings if not t.row["peer"] and flags_of(side, False) is not None}
    return {side: timing for side, timing in ours.items() if timing.ties_with(next(iter(ours.values())))}


def simplest(tied: dict[str, Timing]) -> Timing:
    """Return the side that needs the fewest flags. Of equals, return the fastest."""

    def flags_needed(side: str) -> int:
        flags = str(flags_of(side, False)).replace("--backend cpu", "")  # it is the default
        return sum(word.startswith("-") for word in flags.split())

    return tied[min(tied, key=flags_needed)]


def against_the_peer(contest: Contest, timing: Timing) -> str:
    if (peer := contest.best_peer) is None:
        return "no peer ran"
    speed = "a tie with" if timing.ties_with(peer) else as_ratio(peer.seconds / timing.seconds)
    return f"{speed} {peer.row['side']}"


def _jobs(run: Run) -> Iterator[tuple[Contest, dict[str, Timing]]]:
    """Yield each job with its winners. The series of sentence lengths repeats a job, so it is left out."""
    for contest in contests(run):
        if contest.rows[0]["length"] is None and (tied := winners(contest)):
            yield contest, tied


def advice(run: Run) -> list[list[str]]:
    table = [["Workload", "Work", "Use", "Time", "Speed against the best peer"]]
    factored = {each["name"] for each in run["workloads"] if each["factor_arcs"] is not None}
    for contest, tied in _jobs(run):
        about, timing = [contest.workload, contest.task], simplest(tied)
        if contest.is_empty:
            table.append([*about, "no advice: no input has a path", "not compared", "not compared"])
            continue
        use = str(flags_of(timing.row["side"], contest.workload in factored))
        use += " (a tie)" if len(tied) > 1 else ""
        table.append([*about, use, as_time(timing.seconds), against_the_peer(contest, timing)])
    return table


def speeds(runs: list[Run], names: list[str]) -> list[Bar]:
    """Return a bar for each job on which a peer ran, fastest first. Several runs are told apart by name."""
    bars = []
    for run, name in zip(runs, names, strict=True):
        for contest, tied in _jobs(run):
            if (peer := contest.best_peer) is not None and not contest.is_empty:
                timing = simplest(tied)
                job = f"{contest.workload}: {contest.task}" + (f" ({name})" if len(runs) > 1 else "")
                ratio = peer.seconds / timing.seconds
                bars.append(Bar(job, ratio, against_the_peer(contest, timing), timing.ties_with(peer)))
    return sorted(bars, key=lambda bar: -bar.ratio)
