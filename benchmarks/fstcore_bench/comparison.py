"""A whole run of `fstcore compare`."""

import datetime
import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fstcore import Fst
from fstcore_bench import workloads
from fstcore_bench.machine import hardware, versions
from fstcore_bench.plans import ORACLES, Plan, plan_for, plan_for_own
from fstcore_bench.reports.published import MODELS
from fstcore_bench.reports.results import Run
from fstcore_bench.timing import measure
from fstcore_bench.workloads import Missing, Workload
from fstcore_cuda.profiles import PROFILES


@dataclass
class Comparison:
    """Its methods yield the run after each task, so that an interrupted one keeps what it has."""

    command: str
    quick: bool
    repeats: int
    timeout: float
    backends: Sequence[str]  # of fstcore's, only these and the oracles; all if it is empty

    def __post_init__(self) -> None:
        fits = {
            card: [size for size, (_, *shape) in MODELS.items() if profile.fits(*shape)]
            for card, profile in PROFILES.items()
        }
        self.run: Run = {"date": datetime.date.today().isoformat(), "command": self.command}
        self.run |= {"hardware": hardware(), "versions": versions(), "published_sizes_that_fit": fits}
        self.run |= {"workloads": [], "rows": [], "limits": []}

    def of_own(self, name: str, fst: Fst, inputs: list[Any]) -> Iterator[Run]:
        with tempfile.TemporaryDirectory(prefix="fstcore-") as folder:
            workload = workloads.save(Path(folder), name, fst, inputs)
            own = {"own": True, "digest": workloads.digest(sorted(Path(folder).iterdir()))}
            yield from self._measure(workload, plan_for_own(fst.channel is not None, self.quick), own)

    def of_named(self, names: Sequence[str]) -> Iterator[Run]:
        for name in names or (workloads.paper_names()[:1] if self.quick else workloads.all_names()):
            try:
                workload = workloads.workload(name)
            except Missing as error:
                about = {"workload": name, "task": "all", "side": "all", "length": None, "peer": False}
                self.run["rows"].append(about | {"status": "skipped", "detail": str(error)})
                yield self.run
                continue
            yield from self._measure(workload, plan_for(name, self.quick), {})
            if name.endswith("-150k") and not self.quick:
                from fstcore_bench.gpu_work import count_work
                from fstcore_bench.limits import limits

                self.run["limits"] += limits(workload)
                with suppress(Missing):
                    self.run["gpu_work"] = count_work(workload)
                yield self.run

    def _measure(self, workload: Workload, plan: Plan, more: dict[str, Any]) -> Iterator[Run]:
        facts = workload.facts | more
        fits = [card for card, profile in PROFILES.items() if profile.fits(facts["states"], facts["arcs"])]
        self.run["workloads"].append(facts | {"fits": fits})
        if self.backends:
            wanted = (None, *self.backends)
            plan = {
                task: [s for s in sides if s in ORACLES or s.options.get("backend") in wanted]
                for task, sides in plan.items()
            }
        for rows in measure(workload, plan, self.repeats, self.timeout):
            logging.getLogger("fstcore").info(f"timed {facts['name']!r}: {rows[0]['task']}")
            self.run["rows"] += rows
            yield self.run
