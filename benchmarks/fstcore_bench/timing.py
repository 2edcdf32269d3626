"""Timing the sides of a plan in turn, after checking that their answers agree."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from fstcore_bench.plans import ORACLES, Plan, Side, Task
from fstcore_bench.remote import Remote, Reply
from fstcore_bench.workloads import Workload

# The peers add up in float32.
TOLERANCE = 2e-4
# A side is not repeated once it has taken this long on a task. A first run that long is mostly decoding,
# so it counts as one of the repeats.
_BUDGET_SECONDS, _LONG_SECONDS = 25.0, 10.0
# The algorithms whose answers begin with the cost of each input.
_COSTS_FIRST = ("viterbi", "forward", "backward", "expected_counts")


def measure(workload: Workload, plan: Plan, repeats: int, timeout: float) -> Iterator[list[dict[str, Any]]]:
    """Yield the rows of each task. Only a row whose answer was checked and found right has times."""
    remotes: dict[Side, Remote] = {}
    try:
        for number, (task, sides) in enumerate(plan.items()):
            for side in sides:
                if side not in remotes or remotes[side].is_gone:
                    remotes[side] = Remote(workload, side, timeout)
            rows = _measure_task(task, {side: remotes[side] for side in sides}, repeats)
            about = {"workload": workload.facts["name"], "task": task.name, "length": task.length}
            yield [about | {"side": side.name, "peer": side.peer} | row for side, row in rows.items()]
            for side in set(remotes).difference(*list(plan.values())[number + 1 :]):
                remotes.pop(side).close()
    finally:
        for remote in remotes.values():
            remote.close()


def _measure_task(task: Task, remotes: dict[Side, Remote], repeats: int) -> dict[Side, Reply]:
    rows = {side: remote.loaded | remote.ask("begin", task=asdict(task)) for side, remote in remotes.items()}
    answers = {side: np.array(row.pop("answer")) for side, row in rows.items() if "answer" in row}
    oracle = next((side for side in ORACLES if side in answers), None)
    for side, answer in answers.items():
        if oracle is None:
            detail = "no independent side gave an answer to check it by"
            rows[side] |= {"status": "unchecked", "detail": detail}
        elif (difference := _fault(task, side, answer, oracle, answers[oracle])) is not None:
            rows[side] |= {"status": "wrong", "detail": f"{difference} by {oracle.name}"}
        else:
            first = rows[side]["first_seconds"]
            seconds = [first] if first > _LONG_SECONDS else []
            rows[side] |= {"status": "ok", "checked_by": oracle.name, "seconds": seconds}
            if task.at_most:
                rows[side]["word_error"] = round(float(answer[0]), 2)
            elif task.algorithm in _COSTS_FIRST:
                rows[side]["no_path"] = int((answer[: rows[side]["inputs"]] == np.inf).sum())
    for _ in range(repeats):
        for side, row in rows.items():
            times = row["seconds"] if row["status"] == "ok" else None
            if times is not None and len(times) < repeats and sum(times) < _BUDGET_SECONDS:
                reply = remotes[side].ask("repeat")
                row |= reply if "status" in reply else {"seconds": [*row["seconds"], reply["seconds"]]}
    return {
        side: row if row["status"] == "ok" else {name: row[name] for name in ("status", "detail")}
        for side, row in rows.items()
    }


def _fault(task: Task, side: Side, answer: Any, oracle: Side, expected: Any) -> str | None:
    if task.at_most:
        worse = not side.peer and answer[0] > expected[0]
        return f"its word error is {answer[0]:.2f}%, above the {expected[0]:.2f}% given" if worse else None
    tolerance = side.tolerance or oracle.tolerance or TOLERANCE
    if answer.shape != expected.shape:
        return f"it gives {answer.size} numbers, not the {expected.size} given"
    wrong = np.flatnonzero(~np.isclose(answer, expected, tolerance, tolerance))
    if not len(wrong):
        return None
    at = wrong[0]
    first = f"number {at + 1} is {answer[at]:.6g}, not the {expected[at]:.6g} given"
    return f"{len(wrong)} answers differ; {first}"
