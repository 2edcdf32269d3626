"""The searches of one machine. Each is imported, and builds its indexes, when a plan first names it."""

from functools import cached_property
from typing import TYPE_CHECKING, Protocol

from fstcore.backend import Batch, Cascade, Epsilons, Request
from fstcore.fst import Fst
from fstcore_cpu.dense.graph import DenseFst, build_graph
from fstcore_cpu.outcome import Outcome
from fstcore_cpu.plan import (
    BACKOFF_SCORER,
    CHUNKS,
    DEPTH_FIRST,
    FEW_STATES,
    LAZY_COMPOSITION,
    LEFT_TO_RIGHT,
    PYTHON,
    SCALED_SUMS,
    TOKEN_PASSING,
    CpuPlan,
    Options,
)
from fstcore_cpu.pruning import Pruning
from fstcore_cpu.stats import MachineStats
from fstcore_cpu.workers import Workers

if TYPE_CHECKING:
    from fstcore_cpu.chunks import ChunkedSearch
    from fstcore_cpu.dense.sums.probabilities import TwoFloors
    from fstcore_cpu.token_passing import TokenPassingDecoder


class Search(Protocol):
    def run(self, plan: CpuPlan, request: Request, batch: Batch) -> Outcome: ...


class Searches:
    def __init__(
        self, fst: Fst, epsilons: Epsilons, machine: MachineStats, pruning: Pruning, options: Options
    ) -> None:
        self._fst, self._epsilons, self._machine, self._pruning = fst, epsilons, machine, pruning
        self._workers, self._threads, self._budget = Workers(), options.threads, options.memory_budget
        self._token_passing: dict[bool, TokenPassingDecoder] = {}
        self._others: dict[tuple[str, Cascade | None], Search] = {}

    @property
    def any_ready(self) -> bool:
        return bool(self._token_passing or self._others)

    def named_by(self, plan: CpuPlan, request: Request) -> Search:
        if plan.search == TOKEN_PASSING:
            return self.token_passing(plan.scans)
        cascade = request.cascade if plan.search in (LAZY_COMPOSITION, BACKOFF_SCORER) else None
        key = plan.search.partition(" with ")[0], cascade  # dense Viterbi is one object, whatever its bounds
        if key not in self._others:
            self._others[key] = self._new(*key)
        return self._others[key]

    def token_passing(self, scans: bool) -> "TokenPassingDecoder":
        if scans not in self._token_passing:
            from fstcore_cpu.token_passing import TokenPassingDecoder

            decoder = TokenPassingDecoder(
                self._fst, self._epsilons, self._workers, self._pruning, scans, self._budget
            )
            self._token_passing[scans] = decoder
        return self._token_passing[scans]

    @cached_property
    def chunks(self) -> "ChunkedSearch":
        from fstcore_cpu.chunks import ChunkedSearch

        return ChunkedSearch(self._graph, self._epsilons, self._probabilities, self._workers, self._budget)

    def _new(self, name: str, cascade: Cascade | None) -> Search:
        if name == PYTHON:
            from fstcore_cpu.python_decoder import PythonDecoder

            return PythonDecoder(self._fst, self._epsilons, self._pruning)
        if name == SCALED_SUMS:
            from fstcore_cpu.dense.sums import ScaledForwardBackward

            return ScaledForwardBackward(self._probabilities, self._workers)
        if name == CHUNKS:
            return self.chunks
        if name == DEPTH_FIRST:
            from fstcore_cpu.depth_first import DepthFirstDecoder

            return DepthFirstDecoder(self._fst, self._workers)
        if name == FEW_STATES:
            from fstcore_cpu.few_states.search import FewStatesViterbi

            assert self._machine.matrix is not None
            return FewStatesViterbi(self._fst, self._machine.matrix, self._workers)
        if name == LEFT_TO_RIGHT:
            from fstcore_cpu.left_to_right.search import LeftToRightViterbi

            assert self._machine.band is not None
            return LeftToRightViterbi(self._fst, self._machine.band, self._workers, self._budget)
        if cascade is None:
            from fstcore_cpu.dense.viterbi import DenseViterbi

            return DenseViterbi(
                self._fst, self._graph, self._machine, self._workers, self._epsilons.rank, self._budget
            )
        if name == BACKOFF_SCORER and self._fst.attached:
            from fstcore_cpu.lattice.ngram_scorer import NGramScorer

            return NGramScorer(self._fst.attached, self._workers)
        if name == BACKOFF_SCORER:
            from fstcore_cpu.lattice.backoff_scorer import BackoffScorer

            return BackoffScorer(cascade, self._workers)
        from fstcore_cpu.lattice.decoder import LatticeDecoder

        return LatticeDecoder(cascade, self._workers, self._pruning)

    @cached_property
    def _probabilities(self) -> "TwoFloors":
        from fstcore_cpu.dense.sums.probabilities import TwoFloors

        return TwoFloors(self._fst, self._graph, self._threads)

    @cached_property
    def _graph(self) -> DenseFst:
        return build_graph(self._fst, self._epsilons)
