"""Sides that go through `Decoder`, from text to text: fstcore's backends, and the paper's algorithms."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fstcore import BackendError, Decoder, train
from fstcore.backend.registry import backend_status
from fstcore.errors import despite_cycles
from fstcore.inputs.encoding import Encoder
from fstcore_bench.contenders import Contender, Work, listed_costs
from fstcore_bench.plans import Side, Task
from fstcore_bench.workloads import Missing, Workload

_NEEDS = {"expected_counts": "counts", "posteriors": "counts", "train": "counts"}


class Backend(Contender):
    def __init__(self, workload: Workload, side: Side, **options: Any) -> None:
        super().__init__(workload, side)
        self.options = side.options | options
        name = self.options["backend"]
        if isinstance(name, str) and not (status := backend_status(name)).available:
            raise Missing(status.detail)
        try:
            self.decoder = self._opened()
        except BackendError as error:
            raise Missing(str(error)) from None
        self.encoder: Encoder = self.decoder.encoder

    def _opened(self) -> Decoder:
        model = self.workload.model(self.side.factored)
        return Decoder(model, then=self.workload.later_models(), **self.options)

    def prepare(self, task: Task) -> None:
        if task.cold:
            self.decoder = self._opened()

    def work(self, task: Task, inputs: list[Any]) -> Work:
        try:
            self.decoder.require(_NEEDS.get(task.algorithm, task.algorithm))
        except BackendError as error:
            raise Missing(str(error)) from None
        if task.algorithm == "train":
            return partial(train, self.decoder.fst, inputs, keep_finals=True, iterations=1, **self.options)

        def call(given: list[Any]) -> Any:
            results = despite_cycles(getattr(self.decoder, task.algorithm), given, *task.arguments.values())
            if task.algorithm == "nbest":  # the text of a listed path is made when it is first read
                return [[(path.output, path.cost) for path in paths] for paths in results]
            return [(path.output, path.cost) for path in results] if task.algorithm == "viterbi" else results

        if (size := 1 if task.one_by_one else task.per_call) is None:
            return partial(call, inputs)
        return lambda: [each for at in range(0, len(inputs), size) for each in call(inputs[at : at + size])]

    def answer(self, task: Task, result: Any) -> list[float]:
        if task.algorithm == "viterbi":  # the core adds up the path's own arcs, so this checks the path
            return [cost for _, cost in result]
        if task.algorithm == "nbest":
            return listed_costs(result)
        if task.algorithm == "expected_counts":  # output labels are the same composed or not
            used = np.flatnonzero(result.arcs)
            by_output = np.bincount(self.decoder.fst.olabel[used] % 4, result.arcs[used], 4)
            return [*result.costs.tolist(), *by_output.tolist()]
        if task.algorithm == "posteriors":
            return np.sum([each.sum(axis=0) for each in result], axis=0).tolist()
        if task.algorithm == "train":
            return [*result.log_likelihoods, *np.sort(np.exp(-result.fst.cost)).tolist()]
        return super().answer(task, result)

    def facts(self) -> dict[str, Any]:
        if getattr(self.decoder.backend, "split", None) != "arcs" or not Path("/proc/self/smaps").exists():
            return {}
        share = vars(vars(self.decoder.backend)["parts"]).get("share")  # if it has been copied
        copied = () if share is None else (share.alone.source, share.alone.weight)
        return {"resident_arc_bytes": _resident(self.decoder.fst.source, *copied)}


class Paper(Backend):
    def __init__(self, workload: Workload, side: Side) -> None:
        from fstcore_bench.paper import PaperSerial

        super().__init__(workload, side, backend=PaperSerial)


class PaperOnGpu(Backend):
    def __init__(self, workload: Workload, side: Side) -> None:
        from fstcore_bench.paper_gpu import PaperGpu

        super().__init__(workload, side, backend=PaperGpu)


class PaperRanks(Backend):
    def __init__(self, workload: Workload, side: Side) -> None:
        from fstcore_bench.paper_mpi import PaperMpi

        super().__init__(workload, side, backend=PaperMpi)


def _resident(*arrays: Any) -> int:
    """Return the resident bytes of the memory mappings that hold these arrays."""
    spans = [(array.ctypes.data, array.ctypes.data + array.nbytes) for array in arrays]
    total, inside = 0, False
    for name, value, *_ in map(str.split, Path("/proc/self/smaps").read_text().splitlines()):
        if not name.endswith(":"):
            low, high = (int(each, 16) for each in name.split("-"))
            inside = any(first < high and low < last for first, last in spans)
        elif name == "Rss:" and inside:
            total += 1024 * int(value)
    return total
