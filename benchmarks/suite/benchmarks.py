"""The asv suite. Parameters are the same on every machine, and what a machine lacks is skipped."""

import math
from dataclasses import asdict, replace
from typing import Any

from fstcore_bench import plans, workloads
from fstcore_bench.contenders import open_side
from fstcore_bench.plans import Side, Task, backend
from fstcore_bench.remote import Remote
from fstcore_bench.reports.published import MODELS
from fstcore_bench.workloads import Missing, Workload

SIZES = [f"{text}-{size}" for text in ("europarl", "synthetic") for size in MODELS]
LARGEST = [name for name in SIZES if name.endswith("-150k")]
_PEERS = plans.PAPER, plans.PAPER_GPU, plans.OPENFST, plans.CARMEL, plans.SCIPY_BATCH, plans.HMMLEARN
PEERS = {side.name: side for side in _PEERS}
TASKS = {task.name: task for task in (plans.VITERBI, plans.FORWARD, plans.BACKWARD, plans.COUNTS)}
# Carmel and HFST run as other programs, whose memory is not counted. The plain loop of alignment runs on a
# tenth of the input, so its memory is not that of the whole job.
_MEMORY_UNKNOWN = plans.CARMEL, plans.HFST, plans.PLAIN_LOOP


def _workload(name: str) -> Workload:
    if name not in workloads.all_names():
        raise NotImplementedError("synthetic workloads stand in only where Europarl is missing")
    try:
        return workloads.workload(name)
    except Missing as error:
        raise NotImplementedError(error) from None


def _side(name: str, factored: bool = False) -> Side:
    if name in PEERS and factored != PEERS[name].factored:
        raise NotImplementedError("a peer is timed in one form")
    return PEERS.get(name) or backend(name, factored=factored)


class _Timed:
    version, timeout, number, repeat, rounds, warmup_time = workloads.VERSION, 1800, 1, (2, 5, 30.0), 1, 0
    ready: tuple[str, Side, Task] | None = None

    def prepare(self, name: str, side: Side, task: Task) -> None:
        """Load and warm up, which for fstcore means compiling and building its indexes.

        asv sets up before every repeat, and only the first needs to do that.
        """
        try:
            if self.ready != (name, side, task):
                self.contender = open_side(_workload(name), side)
                inputs = self.contender.inputs(task)
                self.contender.work(task, self.contender.warming(inputs) if side.peer else inputs)()
                self.work = self.contender.work(task, inputs)
                self.ready = name, side, task
            self.contender.prepare(task)
        except Missing as error:
            raise NotImplementedError(error) from None

    def time_it(self, *_: Any) -> None:
        self.work()

    time_it.version = version  # type: ignore[attr-defined]


class Translation(_Timed):
    param_names = ["workload", "form", "algorithm", "backend"]
    sides = ["serial", "cpu", "cuda", "scipy", "cusparse", "paper serial", "paper GPU"]
    params = [SIZES, ["composed", "factored"], list(TASKS), sides]

    def setup(self, name: str, form: str, task: str, side: str) -> None:
        self.prepare(name, _side(side, form == "factored"), TASKS[task])


class Toolkits(_Timed):
    param_names, params = ["workload", "peer"], [SIZES, ["OpenFst"]]

    def setup(self, name: str, side: str) -> None:
        self.prepare(name, _side(side), plans.VITERBI)


class SentenceLength(_Timed):
    param_names = ["workload", "tokens", "backend"]
    params = [LARGEST, [task.length for task in plans.LENGTHS], ["cpu", "cuda", "paper serial", "paper GPU"]]

    def setup(self, name: str, tokens: int, side: str) -> None:
        self.prepare(name, _side(side), replace(plans.LENGTHS[0], length=tokens))


class BatchSize(_Timed):
    param_names = ["workload", "sentences", "backend"]
    params = [LARGEST, [1, 10, 100, 2000], ["cpu", "cuda", "paper serial", "paper GPU"]]

    def setup(self, name: str, count: int, side: str) -> None:
        self.prepare(name, _side(side), replace(plans.VITERBI, count=count))


class Grammars(_Timed):
    param_names, params = ["grammar", "backend"], [list(workloads.GRAMMARS), ["cpu", "OpenFst"]]

    def setup(self, name: str, side: str) -> None:
        self.prepare(name, plans.ONE_THREAD if side == "cpu" else _side(side), plans.LINES)


class Emissions(_Timed):
    param_names = ["algorithm", "backend"]
    params = [["forward", "posteriors"], ["cpu", "cuda", "SciPy batch"]]

    def setup(self, algorithm: str, side: str) -> None:
        self.prepare(workloads.SPEECH, _side(side), Task(algorithm, algorithm))

    def peakmem_it(self, *_: Any) -> None:
        self.work()


class Training(_Timed):
    param_names, params = ["backend"], [["cpu", "cuda", "hmmlearn"]]

    def setup(self, side: str) -> None:
        self.prepare(workloads.TAGGING, _side(side, factored=True), plans.EM)


class Tools(_Timed):
    """Loading text, composing, and a whole process."""

    choices = {
        f"{task.name}: {side.name}": (size, side, task)
        for size, task in (("10k", plans.LOAD), ("10k", plans.COMPOSE), ("1k", plans.START))
        for side in plans.plan_for(f"any-{size}", quick=False)[task]
    }
    param_names, params = ["text", "work"], [["europarl", "synthetic"], list(choices)]

    def setup(self, text: str, choice: str) -> None:
        size, side, task = self.choices[choice]
        self.prepare(f"{text}-{size}", side, task)


class Jobs(_Timed):
    """Lists, cascades, morphology, language models, speech, losses and HMMs, as `compare` runs them."""

    choices = {
        f"{name}, {task.name}: {side.name}": (name, side, task)
        for name in (*workloads.GRAMMARS, *workloads.JOBS, "europarl-150k")
        for task, sides in plans.plan_for(name, quick=False).items()
        for side in sides
        # `LongInputs` and `Morphology` time the sides that asv's timer cannot: MPI ranks, the plain loop,
        # whose time is scaled up, and HFST, whose loading is taken off.
        if not side.ranks and side not in (plans.PLAIN_LOOP, plans.HFST)
        if task in (plans.FIRST_CALL, plans.HUNDRED_BEST)
        or name in workloads.JOBS
        or (name in workloads.GRAMMARS and task != plans.LINES)
    }
    param_names, params = ["work"], [list(choices)]

    def setup(self, choice: str) -> None:
        self.prepare(*self.choices[choice])


class SpeechMemory:
    """The peak memory of whole processes with the 4-gram model."""

    version, timeout = workloads.VERSION, 1800
    choices = {
        f"{task.name}: {side.name}": (side, task)
        for task, sides in plans.plan_for(workloads.LARGE_RECOGNITION, quick=False).items()
        for side in sides
        if task.algorithm != "viterbi"
    }
    param_names, params = ["work"], [list(choices)]

    def setup(self, choice: str) -> None:
        side, task = self.choices[choice]
        try:
            contender = open_side(_workload(workloads.LARGE_RECOGNITION), side)
            contender.work(task, contender.inputs(task))()
        except Missing as error:
            raise NotImplementedError(error) from None
        self.facts = contender.facts()

    def track_peak_memory(self, _: str) -> int:
        return self.facts["peak_bytes"]

    track_peak_memory.unit = "bytes"  # type: ignore[attr-defined]


class SpeechFile:
    version, timeout = workloads.VERSION, 1800

    def setup(self) -> None:
        self.workload = _workload(workloads.LARGE_RECOGNITION)

    def track_size(self) -> int:
        return self.workload.facts["file_bytes"]

    track_size.unit = "bytes"  # type: ignore[attr-defined]


class NativeFile:
    version, timeout = workloads.VERSION, 1800
    param_names, params = ["workload", "form"], [SIZES, ["composed", "factored"]]

    def setup(self, name: str, form: str) -> None:
        self.workload = _workload(name)

    def time_open(self, name: str, form: str) -> None:
        self.workload.model(form == "factored")


class _InProcesses:
    """What needs a process of its own: MPI ranks, and memory that leaves out asv's and the set-up's."""

    version, timeout = workloads.VERSION, 1800
    remote: Remote | None = None

    def begin(self, name: str, side: Side, task: Task) -> None:
        self.side, self.remote = side, Remote(_workload(name), side, self.timeout)
        self.first = self.remote.ask("begin", task=asdict(task))
        if "status" in self.first:
            error = NotImplementedError if self.first["status"] == "skipped" else RuntimeError
            raise error(self.first["detail"])

    def teardown(self, *_: Any) -> None:
        if self.remote is not None:
            self.remote.close()

    def median_seconds(self) -> float:
        assert self.remote is not None
        return sorted(self.remote.ask("repeat")["seconds"] for _ in range(3))[1]

    def track_peak_memory(self, *_: Any) -> float:
        return math.nan if self.side in _MEMORY_UNKNOWN else self.first["peak_bytes"]  # asv shows NaN as n/a

    track_peak_memory.unit = "bytes"  # type: ignore[attr-defined]


class Processes(_InProcesses):
    on_ranks = [plans.mpi(split, ranks) for split in ("arcs", "inputs") for ranks in (1, 2, 4)]
    choices = {
        side.name: side for side in (plans.CPU, plans.FACTORS, plans.CARMEL, plans.PAPER_MPI, *on_ranks)
    }
    param_names, params = ["workload", "side"], [SIZES, list(choices)]

    def setup(self, name: str, side: str) -> None:
        self.begin(name, self.choices[side], plans.VITERBI)

    def track_viterbi(self, *_: Any) -> float:
        return self.median_seconds()

    track_viterbi.unit = "seconds"  # type: ignore[attr-defined]


class _JobsInProcesses(_InProcesses):
    choices: dict[str, tuple[str, Side, Task]]
    param_names = ["work"]

    def setup(self, choice: str) -> None:
        self.begin(*self.choices[choice])

    def track_time(self, _: str) -> float:
        return self.median_seconds()

    track_time.unit = "seconds"  # type: ignore[attr-defined]


class LongInputs(_JobsInProcesses):
    """One long input on MPI ranks, and the alignment of an hour."""

    choices = {
        f"{name}, {task.name}: {side.name}": (name, side, task)
        for name in (*workloads.HMMS, workloads.ALIGNMENT)
        for task, sides in plans.plan_for(name, quick=False).items()
        for side in sides
        if side.ranks or name == workloads.ALIGNMENT
    }
    params = [list(choices)]


class Morphology(_JobsInProcesses):
    """All analyses of each word. HFST reads its model in every run, and that time is taken off."""

    choices = {
        f"{task.name}: {side.name}": (workloads.MORPHOLOGY, side, task)
        for task, sides in plans.plan_for(workloads.MORPHOLOGY, quick=False).items()
        for side in sides
        if plans.HFST in sides
    }
    params = [list(choices)]
