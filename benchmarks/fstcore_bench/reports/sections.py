"""What a report says about the runs that were measured."""

from collections.abc import Iterator
from typing import Any

from fstcore_bench.reports import published
from fstcore_bench.reports.advice import advice, against_the_peer, winners
from fstcore_bench.reports.document import Plot, Section, as_ratio, as_time
from fstcore_bench.reports.results import Contest, Run, contests

_SUMS = ("forward", "backward", "forward-backward")


def sections(runs: list[Run]) -> list[Section]:
    names = run_names(runs)
    found = list(_across_machines(runs, names)) if len(runs) > 1 else []
    for run, name in zip(runs, names, strict=True):
        found += _of_run(run, name)
    found += _gpu_work(next((run["gpu_work"] for run in runs if run.get("gpu_work")), []))
    return [each for each in (*found, *published.sections(runs)) if len(each.table) != 1]


def _gpu_work(counted: list[dict[str, Any]]) -> Iterator[Section]:
    if not counted:
        return
    note = (
        "No GPU ran for these. They count the cuda backend's work on 100 sentences and two factors: the "
        "PTX instructions of each loop, times its trips. An arc is one arc for 32 inputs."
    )
    table = [["Work", "Instructions an arc", "Warp instructions", "Atomics an arc"]]
    table[0] += ["Launches", "Bytes moved"]
    times = [["Work", *(f"{card}, estimated" for card in counted[0]["estimated_seconds"])]]
    for each in counted:
        name, totals = f"{each['workload']}, {each['task']}", f"{each['warp_instructions'] / 1e6:,.0f}M"
        moved = f"{each['launches']:,}", f"{each['bytes'] / 1e9:.1f} GB"
        instructions, atomics = f"{each['instructions_an_arc']:g}", f"{each['atomics_an_arc']:g}"
        table.append([name, instructions, totals, atomics, *moved])
        times.append([name, *map(as_time, each["estimated_seconds"].values())])
    yield Section("GPU work: counted, not measured", note, table, level=2)
    method = (
        "The longer of issuing the instructions and moving the bytes with no cache, at each card's published "
        "rates, and 10 µs for each launch. The host's work is left out."
    )
    yield Section("Estimated GPU times", method, times)


def run_names(runs: list[Run]) -> list[str]:
    """Name each run by its machine and day, and number those that share both."""
    names = [f"{run['hardware']['name']}, {run['date']}" for run in runs]
    return [
        name if names.count(name) == 1 else f"{name}, run {names[: at + 1].count(name)}"
        for at, name in enumerate(names)
    ]


def _is_the_papers(workload: dict[str, Any]) -> bool:
    text, _, size = workload["name"].partition("-")
    if workload.get("own") or text not in ("europarl", "synthetic") or size not in published.MODELS:
        return False
    return abs(workload["arcs"] / published.MODELS[size][2] - 1) < 0.1


def _cell(contest: Contest, side: str) -> str:
    if (timing := contest.timings.get(side)) is None:
        status = next((row["status"] for row in contest.rows if row["side"] == side), None)
        if status is None:
            return "not timed on this"
        return "WRONG ANSWER" if status == "wrong" else f"{status} (see below)"
    errors = f", {timing.row['word_error']}% word error" if "word_error" in timing.row else ""
    spread = "one run" if timing.spread is None else f"±{timing.spread:.0%}"
    return f"{as_time(timing.seconds)} {spread} ({as_ratio(timing.ratio)}){errors}"


def _grid(columns: dict[str, Contest]) -> list[list[str]]:
    rows = (row for each in columns.values() for row in each.rows)
    sides = dict.fromkeys(row["side"] for row in rows if row["status"] != "skipped")
    cells = ([side, *(_cell(each, side) for each in columns.values())] for side in sides)
    return [["Side", *columns], *cells]


def _of_run(run: Run, heading: str) -> Iterator[Section]:
    machine, every = run["hardware"], list(contests(run))
    processor = f"{machine['cpu']}, {machine['cores']} cores, {machine['memory_bytes'] / 2**30:.0f} GiB"
    versions = ", ".join(f"{name} {number}" for name, number in run["versions"].items())
    facts = [["Processor", processor], ["GPU", machine["gpu"] or "none"], ["System", machine["system"]]]
    facts += [["Versions", versions], ["Command", run["command"]]]
    note = (
        "A cell gives the median of interleaved repeats, their median distance from it, and the speed as a "
        "multiple of the first time in its column. Loading and compiling are timed apart. "
        "Only a side whose answers agree has a time."
    )
    yield Section(f"Measured on {heading}", note, [["Date", run["date"]], *facts], level=2, brief=True)
    note = "The fastest of the ways that were timed. In a tie, it is the one that needs the fewest flags."
    yield Section("Which backend to use", note, advice(run), brief=True)
    arcs = {each["name"]: each["arcs"] for each in run["workloads"]}
    papers = {each["name"] for each in run["workloads"] if _is_the_papers(each)}
    paper = [each for each in every if each.workload in papers]
    for task in dict.fromkeys(each.task for each in paper if each.rows[0]["length"] is None):
        columns = {each.workload: each for each in paper if each.task == task}
        table = " (the paper's Table 2)" if task == "Viterbi" else " (Table 3)" if task in _SUMS else ""
        plot = _plot(columns, arcs) if table else None
        title = f"{task[:1].upper()}{task[1:]}{table}"
        yield Section(title, _inputs(columns), _grid(columns), plot, brief=True)
    yield from _lengths([each for each in paper if each.rows[0]["length"] is not None])
    for name in dict.fromkeys(each.workload for each in every if each not in paper and each.task != "all"):
        columns = {each.task: each for each in every if each.workload == name}
        first = dict([next(iter(columns.items()))])
        yield Section(name, _inputs(first), _grid(columns), _plot(first, {}), brief=True)
    yield Section(f"Model sizes{' (Table 4)' if paper else ''}", table=_sizes(run))
    note = "The least time at the measured rate, on all cores."
    yield Section("How near the limit", note, _limits(run, every))
    yield Section("Places, loading, compiling and memory", _SET_UP, _set_up(every))
    yield Section("Skipped, failed or wrong", table=_absent(run), brief=True)


def _inputs(columns: dict[str, Contest]) -> str:
    rows = {name: next(iter(each.timings.values())).row for name, each in columns.items() if each.timings}
    if all(each.task in ("load text", "compose", "whole process") for each in columns.values()):
        return ""
    notes = []
    for name, row in rows.items():
        lost = columns[name].without_path
        without = "" if lost is None else f", {lost[0]:,} with no path"
        notes.append(f"{name}: {row['inputs']:,} inputs{without}, {row['steps']:,} steps")
    return "; ".join(notes)


def _plot(columns: dict[str, Contest], arcs: dict[str, int]) -> Plot | None:
    series: dict[str, list[tuple[float, float]]] = {}
    for name, contest in columns.items():
        for side, timing in contest.timings.items():
            series.setdefault(side, []).append((arcs.get(name, 0), timing.seconds))
    label = f"{next(iter(columns.values())).task}: time (s)"
    return Plot("arcs in the composed model" if len(columns) > 1 else None, label, series) if series else None


def _lengths(every: list[Contest]) -> Iterator[Section]:
    for workload in dict.fromkeys(each.workload for each in every):
        own = (each for each in every if each.workload == workload)
        columns = {f"about {each.rows[0]['length']} tokens": each for each in own}
        series: dict[str, list[tuple[float, float]]] = {}
        for contest in columns.values():
            for side, (row, seconds, *_) in contest.timings.items():
                inputs = max(row["inputs"], 1)
                series.setdefault(side, []).append((row["steps"] / inputs, seconds / inputs))
        plot = Plot("tokens in a sentence", "time for a sentence (s)", series) if series else None
        note = f"Viterbi on {workload}, one sentence a call. A cell is for ten sentences."
        yield Section("Time against sentence length (Figure 4)", note, _grid(columns), plot)


def _sizes(run: Run) -> list[list[str]]:
    table = [["Workload", "States", "Arcs", "Arcs a state", "Arcs as two factors", "Fits on"]]
    for each in run["workloads"]:
        counts = each["states"], each["arcs"], each["factor_arcs"]
        sizes = ["it has no channel" if count is None else f"{count:,}" for count in counts]
        per_state = f"{each['arcs'] / max(each['states'], 1):,.1f}"
        cards = ", ".join(map(str, each["fits"])) or "none"
        table.append([each["name"], *sizes[:2], per_state, sizes[2], cards])
    return table


def _limits(run: Run, every: list[Contest]) -> list[list[str]]:
    table = [["Work", "Side", "Bound by", "Limit", "Measured", "Share of the limit's speed"]]
    timings = {(c.workload, c.task, side): t.seconds for c in every for side, t in c.timings.items()}
    for limit in run["limits"]:
        if seconds := timings.get((limit["workload"], limit["task"], limit["side"])):
            times = as_time(limit["seconds"]), as_time(seconds), f"{limit['seconds'] / seconds:.0%}"
            table.append([f"{limit['workload']}, {limit['task']}", limit["side"], limit["bound"], *times])
    return table


_SET_UP = (
    "Warming is a first call on one input, and the first run is one on all of them: they hold any compiling "
    "and indexing. Memory is the process's peak so far, and for MPI that of the largest rank."
)


def _set_up(every: list[Contest]) -> list[list[str]]:
    table = [["Workload", "Work", "Place", "Side", "Loading", "Warming", "First run", "Later runs"]]
    table[0].append("Peak memory")
    for contest in every:
        for side, (row, seconds, _, _, rank) in contest.timings.items():
            times = [as_time(row[f"{name}_seconds"]) for name in ("load", "warm", "first")]
            held = row.get("resident_arc_bytes")
            memory = f"{row['peak_bytes'] / 1e6:,.0f} MB" + (f" (arcs {held / 1e6:,.0f} MB)" if held else "")
            if isinstance(row.get("file_bytes"), int):
                memory += f" (file {row['file_bytes'] / 1e6:,.0f} MB)"
            if row["length"] is None:
                about = contest.workload, contest.task, str(rank), side
                table.append([*about, *times, as_time(seconds), memory])
    return table


def _absent(run: Run) -> list[list[str]]:
    places: dict[tuple[str, str], tuple[dict[str, None], dict[str, None]]] = {}
    for row in run["rows"]:
        if row["status"] != "ok":
            sides, where = places.setdefault((row["status"], row["detail"]), ({}, {}))
            sides[row["side"]] = where[f"{row['workload']}, {row['task']}"] = None
    table = [["Side", "Where", "Status", "Why"]]
    for (status, detail), (sides, where) in places.items():
        more = f" and {len(where) - 1} more" if len(where) > 1 else ""
        table.append(["; ".join(sides), f"{next(iter(where))}{more}", status, detail])
    return table


def _across_machines(runs: list[Run], names: list[str]) -> Iterator[Section]:
    """Yield tables that compare machines, with a row for each task, workload and baseline."""
    cells: dict[tuple[Any, ...], dict[int, str]] = {}
    for number, run in enumerate(runs):
        workloads = {each["name"]: each for each in run["workloads"]}
        for contest in contests(run):
            if not (tied := winners(contest)) or contest.is_empty or contest.workload not in workloads:
                continue
            model, (side, timing) = workloads[contest.workload], next(iter(tied.items()))
            peer = contest.best_peer.row["side"] if contest.best_peer else "no peer"
            workload = f"{contest.workload} ({model['arcs']:,} arcs)"
            shown = workload, f"{contest.task} ({timing.row['inputs']:,} inputs)", peer
            digest = str(model.get("digest") if model.get("own") else "")
            key = shown, model["states"], timing.row["steps"], digest
            cell = f"{side}: {as_time(timing.seconds)}, {against_the_peer(contest, timing)}"
            cells.setdefault(key, {})[number] = cell
    numbers = range(len(runs))
    rows = [[*key[0], *(row.get(n, "not in this run") for n in numbers)] for key, row in cells.items()]
    note = (
        "The fastest of fstcore's sides in each run, against the best peer in that run. Different models of "
        "one name, different inputs and different peers have rows of their own."
    )
    table = [["Workload", "Work", "Against", *names], *rows]
    yield Section("Machines side by side", note, table, level=2, brief=True)
