"""Every name of an earlier release that has since changed. No other file knows them.

Importing an old module gives a view of the modules that its contents went to, with the old names added.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from operator import attrgetter
from types import ModuleType
from typing import Any

# For each package, "old=new" modules. The contents of some went to two, as in "old=new+other".
_MOVES = {
    "fstcore": """
        backend.epsilon=indexes.epsilons  backend.graphs=backend.supervision+decoding.losses
        backend.nbest=reference.nbest  backend.solving=reference.shortest_distance
        backend.trellis=reference.trellis  batch=backend.batch  cli.account=cli.failures
        building.prefix_trees=speech.spelled_out  building.spellings=speech.spellings+speech.alphabet
        building.topology=speech.topology
        decoding.bulk=inputs.bulk  decoding.emissions=inputs.emissions  decoding.encoding=inputs.encoding
        decoding.running=decoding.decoder  decoding.steps=inputs.channel  decoding.tokens=inputs.tokens
        epsilon=indexes.epsilons  launcher=backend.launcher  moved=compat
        operations.twins=operations.merge_states  registry=backend.registry+limits  tokens=rules+inputs.tokens
        trellis=reference.trellis
    """,
    "fstcore_cpu": """
        for_ranks=mpi_api  frontier=token_passing  frontier.closure=token_passing.nonemitting
        frontier.index=token_passing.index  frontier.kernels=token_passing.search
        frontier.lattice=token_passing.tokens  frontier.stream=token_passing.stream
        frontier.tokens=token_passing.tokens  graphs=supervisions  interpreted=python_decoder
        lattices=lattice  lattices.graph=lattice.active_lattice+lattice.connect
        lattices.machines=lattice.machines  lattices.nbest=lattice.nbest  lattices.passes=lattice.passes
        lattices.results=lattice.results  lattices.running=lattice.decoder
        lattices.search=lattice.lazy_compose  lattices.walk=lattice.backoff_scorer  sweep=dense
        sweep.arranged=dense.sums.layout  sweep.best=dense.viterbi.exact
        sweep.bounds=dense.viterbi.bounds+dense.viterbi.lanes  sweep.counts=dense.sums.counts
        sweep.graph=dense.graph  sweep.guided=dense.viterbi.prune_lattice  sweep.lanes=dense.viterbi.sweeper
        sweep.layout=dense.sums.layout  sweep.paths=dense.viterbi
        sweep.probabilities=dense.sums.probabilities  sweep.sharing=dense.viterbi.swept_arcs
        sweep.sums=dense.sums  sweep.sums.counts=dense.sums.counts  sweep.sums.passes=dense.sums.passes
        sweep.sums.probabilities=dense.sums.probabilities  sweep.tiles=dense.tiles+dense.sums.blocks
        sweep.totals=dense.sums  sweep.viterbi=dense.viterbi
        sweep.viterbi.bounds=dense.viterbi.bounds+dense.viterbi.lanes  sweep.viterbi.exact=dense.viterbi.exact
        sweep.viterbi.guided=dense.viterbi.prune_lattice  sweep.viterbi.lanes=dense.viterbi.sweeper
        sweep.viterbi.lazy=dense.viterbi.one_input  sweep.viterbi.marking=dense.viterbi.prune_lattice
        sweep.viterbi.sharing=dense.viterbi.swept_arcs  sweep.work=dense.cost_model
    """,
    "fstcore_cuda": "best=arcs.viterbi  layout=arcs.layout  sums=arcs.sums",
}
MOVED = {
    f"{package}.{old}": [f"{package}.{name}" for name in new.split("+")]
    for package, moves in _MOVES.items()
    for old, new in (move.split("=") for move in moves.split())
}
MOVED["fstcore.cli.compare"] = ["fstcore_bench.command"]
for _name in "", ".document", ".page", ".published", ".results", ".sections", ".text":
    MOVED[f"fstcore.reports{_name}"] = [f"fstcore_bench.reports{_name}"]

# Each is an old name and today's. A view has the old name wherever it has the new one.
_RENAMED = """
    Engine=LossComputer Front=InputSide Frontier=TokenPassingDecoder Graph=SupervisionGraph
    HANDED=PENDING Interpreter=PythonDecoder Item=Supervision LatticeSearch=LatticeDecoder Listing=PathArrays
    Met=ActiveLattice PathFinder=DenseViterbi Piece=SubBatch Room=Buffers Runner=Decoder
    Solving=LatticeShortestDistance Speller=Detokenizer Spelling=OutputStrings Steps=InputSets
    Stream=StreamingSearch Summing=ScaledForwardBackward Tally=Summary Wanted=NBestOptions Way=ArcPath
    Account=FailureReport without_twins=merge_duplicate_states carmel_symbol=in_quotes
"""
# These modules are where they were. They get the old names too, and the contents of any that follow them.
_KEPT = {
    "fstcore.backend": (),
    "fstcore.backend.lattice": (),
    "fstcore.backend.protocol": ("fstcore.backend.results",),
    "fstcore.decoding.lattices": ("fstcore.inputs.lattices",),
    "fstcore.decoding.losses": (),
    "fstcore.decoding.paths": (),
    "fstcore.formats.carmel": (),
    "fstcore.formats.vocabulary": ("fstcore.speech.alphabet",),
}


def _fill(module: ModuleType, sources: Sequence[str]) -> None:
    names = vars(module)
    for source in sources:
        contents = vars(importlib.import_module(source))
        names.update({name: contents[name] for name in contents.keys() - names if name[:2] != "__"})
    for old, new in (pair.split("=") for pair in _RENAMED.split()):
        if new in names:
            names.setdefault(old, names[new])


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        loader: Any = self
        return ModuleSpec(name, loader, is_package=any(other.startswith(name + ".") for other in MOVED))

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        _fill(module, MOVED[module.__name__])


def install() -> None:
    from fstcore.decoding.decoder import Decoder
    from fstcore.fst import Fst
    from fstcore.inputs.encoding import Encoder

    sys.meta_path.append(_Finder())
    for name, sources in _KEPT.items():
        _fill(importlib.import_module(name), sources)
    for owner, old, value in (
        (Fst, "stop_costs", property(attrgetter("final_cost_of"))),
        (Encoder, "front", property(attrgetter("input_side"))),
        (Encoder, "pieces", Encoder.sub_batches),
        (Decoder, "pruning_hint", property(attrgetter("explainer.pruning_hint"))),
    ):
        setattr(owner, old, value)
