"""Every choice that the cpu backend makes, as one pure function with its thresholds.

`_searches` lists the searches that can serve a batch. The plan is the first of them that pays, with its lanes
and threads, and the rest are its fallbacks. Work is in arc visits, of about a nanosecond each.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from fstcore.backend import Plan, Request
from fstcore.errors import OptionError
from fstcore.factored import NGRAM_MODEL, SPEECH_GRAPH
from fstcore.indexes.sweep_order import MAX_SWEPT_ARCS
from fstcore_cpu.cuts import CHUNK_LANES, LONG_INPUT, Cuts, choose_cuts
from fstcore_cpu.dense.cost_model import best_width, uneven_tiles
from fstcore_cpu.dense.tiles import BLOCK, HISTORY_BYTES
from fstcore_cpu.left_to_right.band import LANES
from fstcore_cpu.stats import BatchShape, MachineStats
from fstcore_cpu.workers import CACHE_LINE, NO_BUDGET

TOKEN_PASSING, PYTHON = "token passing", "token passing in Python"
DENSE_VITERBI, SCALED_SUMS = "dense Viterbi", "scaled forward-backward"
BOUNDS_16, BOUNDS_32 = "dense Viterbi with 16-bit bounds", "dense Viterbi with 32-bit bounds"
LAZY_COMPOSITION, BACKOFF_SCORER, REFERENCE = "lazy composition", "back-off scoring", "the reference search"
CHUNKS, LEFT_TO_RIGHT, FEW_STATES = "chunks of one input", "left-to-right Viterbi", "Viterbi on few states"
DEPTH_FIRST = "depth-first composition"

#: The work that pays for starting a thread.
THREAD_WORK = 1_500_000
#: Rounding adds up along an input. From this many steps, 16-bit bounds are too loose to keep a search narrow.
MAX_STEPS_IN_16_BITS = 200
#: Dense searches may keep a rearranged copy of the arcs of a machine up to this size.
MAX_REARRANGED_ARCS = 1 << 22
#: The bytes of one input's history past which a search keeps checkpoints, and sweeps again.
MEMORY_BUDGET = 1 << 28

# Python is tried for at most so many arcs and steps. It gives up after visiting so many arcs and states,
# which takes about as long as loading compiled code.
_PYTHON_ARCS, _PYTHON_STEPS, _PYTHON_BUDGET = 2_000_000, 500, 400_000
# The least that a step takes, for the searches whose work cannot be foreseen. A frame takes ten times more.
_STEP_WORK = {TOKEN_PASSING: 100, DEPTH_FIRST: 100, LAZY_COMPOSITION: 200, BACKOFF_SCORER: 30}
# A batch of so many inputs, of at most so many steps on average, is a word list with many common prefixes.
_MANY_WORDS, _WORD_STEPS = 200, 24
# What setting up lanes takes, for each call and for each input.
_LANE_CALL, _LANE_INPUT = 400_000, 5_000
# Rows wider than a cache line pay only while a column of them stays in the second-level cache.
_CACHED_COLUMN_BYTES = 1 << 19
# A column in lanes has a row for each state, and about one more for each so many arcs.
_ARCS_A_PIECE = 64
# Float64 lanes that fill a cache line. Frames take twice as many, in a machine of at most so many states.
_SUM_LANES, _WIDE_STATES = 8, 4096
# With more groups a state, going back by source would read rows that are further from the cache.
_GROUPS_A_STATE = 8
# With so many threads for each input, chunks beat Viterbi on few states. That also needs inputs of this mean
# length, since it takes them one by one.
_THREADS_FOR_CHUNKS, _STEPS_AN_INPUT = 4, 500
# A left-to-right machine of fewer states is as well served by the other searches.
_BAND_STATES = 64


class Options(NamedTuple):
    """The backend's keywords."""

    threads: int = 1
    search: str = "auto"
    lanes: bool | None = None
    share: bool | None = None
    prunes: bool = False
    chunk: int | None = None
    memory_budget: int = MEMORY_BUDGET
    ranks: int = 1  # that share out the chunks


@dataclass(frozen=True)
class CpuPlan(Plan):
    budget: int = NO_BUDGET  # after this much work, the search leaves the remaining inputs
    steps: int = 0  # of the batch, from which a fallback learns how far the budget went
    max_steps: int = NO_BUDGET  # longer inputs are left
    tiles: tuple[tuple[int, int], ...] = ()  # the height and width of each thread's, if they differ
    layout: str = ""  # of the arcs for sums in lanes: "by target", "by slot", or the machine's own
    pushes: bool = False  # whether dense Viterbi takes a step from the live states where they have few arcs
    shares_prefixes: bool = False  # whether lazy composition sorts the inputs, and reuses common beginnings
    scans: bool = False  # whether token passing scans each label's arcs, and builds no index by source
    history_bytes: int = HISTORY_BYTES  # counts leave an input whose history in one lane is larger
    cuts: Cuts | None = None  # of the long inputs into chunks


# Making a frozen dataclass takes longer than a short search does.
_cached_plan = lru_cache(256)(CpuPlan)


def make_plan(
    machine: MachineStats,
    request: Request,
    shape: BatchShape,
    options: Options,
    is_cold: bool = False,
    after: CpuPlan | None = None,
) -> CpuPlan:
    """Return the plan for a batch or, given `after`, for the inputs that that plan left.

    `is_cold` says that no kernel is loaded and no search set up. It is the only history that a plan knows.
    """
    if after is None:
        searches, why = _searches(machine, request, shape, options, is_cold)
    else:
        searches, why = after.fallbacks, f"{after.search} left these inputs"
    for tried, search in enumerate(searches, 1):
        earlier = after if after is not None and after.search == search else None
        if search in (BOUNDS_16, BOUNDS_32):
            bits, below = 16 if search == BOUNDS_16 else 32, earlier.lanes if earlier else NO_BUDGET
            settings = _bounds(bits, machine, request, shape, options, below)
        elif search == CHUNKS:
            settings = _chunks(machine, request, shape, options)
        elif search == LEFT_TO_RIGHT:
            most = min(options.threads, max(shape.inputs, 2))  # one input has two passes that run together
            settings = {"lanes": LANES, "threads": threads_for(shape.work, most)}
        elif search == FEW_STATES:
            assert machine.matrix is not None
            threads = threads_for(shape.steps * machine.size.arcs, min(options.threads, shape.inputs))
            settings = {"lanes": len(machine.matrix.slot), "threads": threads}
        elif search == SCALED_SUMS:
            settings = _scaled_sums(machine, request, shape, options)
        elif search == DENSE_VITERBI:
            settings = {"threads": 1 if shape.inputs == 1 else threads_for(shape.work, options.threads)}
            settings["pushes"] = _pushes(machine, shape)
        elif search == PYTHON:
            settings = {"budget": NO_BUDGET if options.search == "python" else _PYTHON_BUDGET}
        else:
            settings = {} if search == REFERENCE else _threads_by_trial(search, shape, options, earlier)
            if search == TOKEN_PASSING and (after is not None or request.algorithm == "tables"):
                settings["scans"] = not machine.is_speech_graph and _is_swept(machine, shape, options)
            if search == DEPTH_FIRST:
                settings["precision"] = "float32"
            if search == LAZY_COMPOSITION and shape.kind != "lattices" and not options.prunes:
                is_words = 0 < shape.steps <= _WORD_STEPS * shape.inputs
                settings["shares_prefixes"] = is_words and shape.inputs >= _MANY_WORDS
        if settings is not None:
            fallbacks = (search, *searches[tried:]) if settings.pop("again", False) else searches[tried:]
            why = why if tried == 1 else f"{why}, and {searches[0]} would not pay"
            return _cached_plan(search, why, fallbacks=fallbacks, **settings)
    raise AssertionError("the last of the searches always serves")


def threads_for(work: float, most: int) -> int:
    return int(max(1, min(most, work // THREAD_WORK)))


def lanes_may_pay(work: float, inputs: int, forced: bool | None) -> bool:
    """Tell whether there is enough work to pay for setting up lanes."""
    return work > _LANE_CALL + _LANE_INPUT * inputs if forced is None else forced


def lane_widths(lane_bytes: int, states: int, register_bytes: int) -> tuple[int, ...]:
    """Return the numbers of lanes that suit a processor: for 16-bit bounds one, a narrow row and a wide row.

    A wide row is a cache line, which is one register of AVX-512, two of AVX2, or four of SSE or NEON. With
    AVX-512 and a small machine it is two registers.
    """
    row = max(2 * register_bytes, CACHE_LINE)
    lanes = (row if row * states <= _CACHED_COLUMN_BYTES else CACHE_LINE) // lane_bytes
    return (1, lanes // 2, lanes) if lane_bytes == 2 else (lanes,)


def _searches(
    machine: MachineStats, request: Request, shape: BatchShape, options: Options, is_cold: bool
) -> tuple[tuple[str, ...], str]:
    """Return the searches that can serve a batch, in the order in which they are tried, and why."""
    algorithm, needs = request.algorithm, request.cascade.needs if request.cascade else ()
    if algorithm in ("tables", "streams"):
        return (TOKEN_PASSING,), f"only it has {algorithm}"
    if request.nbest and request.nbest.openfst_ties:
        return (DEPTH_FIRST, REFERENCE), "it visits arcs in OpenFst's order"
    if machine.is_speech_graph and algorithm == "viterbi" and len(needs) <= 1 and shape.kind != "lattices":
        return (TOKEN_PASSING,), "the graph's two factors are joined as it goes"
    if needs or shape.kind == "lattices":
        why = f"it alone has {needs[0] if needs else 'lattice inputs'}"
        if needs and needs[0] in (SPEECH_GRAPH, NGRAM_MODEL):
            why = f"it keeps every path through {needs[0]}"
        is_scoring = algorithm in ("forward", "backward") and shape.kind == "strings" and not options.prunes
        if is_scoring and needs == ("failure arcs",):
            return (BACKOFF_SCORER, LAZY_COMPOSITION, REFERENCE), "a back-off model may offer no choice"
        if is_scoring and needs == (NGRAM_MODEL,):
            return (BACKOFF_SCORER,), "an n-gram model offers no choice"
        is_sum = algorithm in ("forward", "backward", "counts") or (request.nbest and request.nbest.summed)
        return (LAZY_COMPOSITION, REFERENCE) if is_sum else (LAZY_COMPOSITION,), why

    # Under a beam, Python prunes as the kernel does only where that has no next label to look ahead to.
    if options.search == "python":
        if options.prunes and shape.kind != "frames" and shape.steps:
            raise OptionError('search="python" prunes only emissions; leave it out, or give beam=inf')
        return (PYTHON,), 'search="python"'
    is_swept = _is_swept(machine, shape, options)
    if options.search != "auto":
        why = f'search="{options.search}"'
    elif is_swept or not (options.prunes or machine.epsilon_cycles or machine.negative_epsilons):
        why = "much of the machine is alive at a step" if is_swept else "few states are alive at a step"
    else:
        why = "the search is pruned" if options.prunes else "the machine has cyclic or negative epsilons"

    if algorithm in ("nbest", "lattices"):
        return _lattice_searches(machine, request, shape, options, is_swept, why)
    if (found := _long_input_searches(machine, request, shape, options, is_swept, why)) is not None:
        return found
    if algorithm != "viterbi":
        return (SCALED_SUMS, TOKEN_PASSING) if is_swept else (TOKEN_PASSING,), why
    searches: tuple[str, ...] = (TOKEN_PASSING,)
    speed_up = 2 if is_swept and _pushes(machine, shape) else 1
    if is_swept and lanes_may_pay(shape.work / speed_up, shape.inputs, options.lanes):
        searches = BOUNDS_16, BOUNDS_32, DENSE_VITERBI
    elif is_swept:
        searches = (DENSE_VITERBI,)
    if is_cold and options.search == "auto" and _suits_python(machine, shape, options):
        return (PYTHON, *searches), "so small a job is done before compiled code would have loaded"
    return searches, why


def _long_input_searches(
    machine: MachineStats, request: Request, shape: BatchShape, options: Options, is_swept: bool, why: str
) -> tuple[tuple[str, ...], str] | None:
    """`_searches` for the machines and batches that have a search for long inputs."""
    is_viterbi = request.algorithm == "viterbi"
    if (
        is_viterbi
        and options.search == "auto"
        and not (options.prunes or options.chunk or options.lanes is False)
    ):
        if _goes_left_to_right(machine, shape):
            return (LEFT_TO_RIGHT,), "no arc leads to a lower state"
        if _has_few_states(machine, shape, options):
            return (FEW_STATES,), "an input is long, and the states fit in one vector"
    if not (is_swept or options.chunk) or _cuts(machine, request, shape, options) is None:
        return None
    why = f"chunk={options.chunk}" if options.chunk else f"an input is long, and {why}"
    if not is_viterbi:
        return (CHUNKS, SCALED_SUMS, TOKEN_PASSING), why
    return (CHUNKS, *([BOUNDS_16, BOUNDS_32] if shape.inputs > 1 else []), DENSE_VITERBI), why


def _lattice_searches(
    machine: MachineStats, request: Request, shape: BatchShape, options: Options, is_swept: bool, why: str
) -> tuple[tuple[str, ...], str]:
    """`_searches` for the lists and lattices of a plain machine. Bounds find only paths near the best."""
    is_whole = request.nbest.needs_whole_lattice if request.nbest else request.beam == float("inf")
    searches: tuple[str, ...] = (LAZY_COMPOSITION, REFERENCE) if request.nbest else (LAZY_COMPOSITION,)
    if is_swept and request.nbest and not is_whole and machine.size.arcs > MAX_SWEPT_ARCS:
        searches = (REFERENCE,)
    if is_swept and not is_whole and not shape.repeats:
        return (BOUNDS_16, BOUNDS_32, *searches), why
    if is_swept:
        why = "paths far behind the best are wanted" if is_whole else "a step lists a label twice"
        if options.search == "sweep":
            raise OptionError(f"a sweep cannot serve this call, because {why}; leave out search= and lanes=")
    return searches, why


def _is_swept(machine: MachineStats, shape: BatchShape, options: Options) -> bool:
    """Tell whether dense search beats token passing: a step reads much of the machine, by many arcs a state.

    It is exact, needs an order for the epsilons, and counts on them never to raise a probability.
    """
    if options.search != "auto":
        return options.search == "sweep"
    if options.prunes or machine.epsilon_cycles or machine.negative_epsilons:
        return False
    sets, size = shape.sets, machine.size
    if 4 * sets.most_arcs < size.states + machine.epsilons:
        return False
    if size.arcs > MAX_SWEPT_ARCS or (shape.kind != "strings" and 2 * sets.mean_arcs >= size.arcs):
        return True
    return sets.most_arcs >= 2 * sets.sources


def _goes_left_to_right(machine: MachineStats, shape: BatchShape) -> bool:
    is_large = shape.kind == "frames" and machine.size.states >= _BAND_STATES
    return is_large and shape.reads_every_label and machine.band is not None


def _has_few_states(machine: MachineStats, shape: BatchShape, options: Options) -> bool:
    """Tell whether a batch of long inputs is best taken a step at a time, with the states in the lanes."""
    if shape.steps < LONG_INPUT or options.ranks > 1 or machine.matrix is None or not shape.has_table:
        return False
    longest, lanes = int(shape.lengths.max()), len(machine.matrix.slot)
    is_shared_out = options.threads >= _THREADS_FOR_CHUNKS * shape.inputs
    return (
        longest >= LONG_INPUT
        and longest * lanes <= options.memory_budget
        and not is_shared_out
        and shape.steps >= _STEPS_AN_INPUT * shape.inputs
    )


def _suits_python(machine: MachineStats, shape: BatchShape, options: Options) -> bool:
    if shape.steps > _PYTHON_STEPS or shape.kind != ("frames" if options.prunes else "strings"):
        return False
    return (machine.size.arcs <= _PYTHON_ARCS or machine.is_indexed_by_source) and not machine.epsilon_cycles


def _pushes(machine: MachineStats, shape: BatchShape) -> bool:
    """Tell whether dense Viterbi should be ready to push. Behind a channel, that about halves its work."""
    return shape.kind == "sets" and machine.size.arcs <= MAX_REARRANGED_ARCS


def _threads_by_trial(
    search: str, shape: BatchShape, options: Options, earlier: CpuPlan | None
) -> dict[str, Any]:
    """Choose threads for a search whose work depends on how many states stay alive.

    Unless the batch is surely large, one thread starts with a budget. If that runs out, the steps that it
    paid for tell how many threads the rest is worth.
    """
    most = min(options.threads, shape.inputs)
    if earlier is not None:
        steps_done = earlier.steps - shape.steps + 1
        return {"threads": threads_for(THREAD_WORK * (1 + shape.steps / steps_done), most)}
    if most == 1:
        return {}
    threads = threads_for(shape.steps * _STEP_WORK[search] * (10 if shape.kind == "frames" else 1), most)
    if threads == most or search == BACKOFF_SCORER:
        return {"threads": threads}
    return {"budget": THREAD_WORK, "steps": shape.steps, "again": True}


def _bounds(
    bits: int, machine: MachineStats, request: Request, shape: BatchShape, options: Options, below: int
) -> dict[str, Any] | None:
    """Choose fewer than `below` lanes for a sweep for bounds, or return None if it would not serve or pay."""
    shared = machine.shared_size if shape.kind == "strings" and options.share is not False else None
    size, lane_bytes = shared or machine.size, bits // 8
    if size.arcs > MAX_SWEPT_ARCS and not options.lanes:
        return None

    def max_steps(width: int) -> int:
        """Return the longest input whose bounds, at every position, fit in a thread's memory."""
        rows = size.states + (size.arcs // _ARCS_A_PIECE if width > 1 else 0)
        steps = HISTORY_BYTES // (rows * (width * lane_bytes + 1)) - 1
        return min(steps, MAX_STEPS_IN_16_BITS - 1) if bits == 16 else steps

    offered, lengths = lane_widths(lane_bytes, size.states, machine.register_bytes), shape.lengths
    is_optional = request.algorithm == "viterbi"  # dense Viterbi needs no bounds, but it makes no lattice
    widths = [w for w in sorted({*offered, *([] if is_optional else [1])}) if max_steps(w) >= lengths.min()]
    widths = [w for w in widths if w < below and (w == 1 or options.lanes is not False)]
    if not widths:
        return None
    is_taken = lengths <= max_steps(widths[0])
    lengths, work = lengths[is_taken], float(shape.visits[is_taken].sum())
    threads = threads_for(work, options.threads)
    tried = [w for w in widths if w > 1 or not options.lanes] or widths
    width, is_faster = best_width(lengths, work, size, tuple(tried), lane_bytes, threads)
    if is_optional and not options.lanes and not (is_faster and lanes_may_pay(work, len(lengths), None)):
        return None
    again, tiles = bool(lengths.max() > max_steps(width)), []
    if bits == 16 and width > 1 and threads > 1 and not again:
        tiles = uneven_tiles(lengths, size, offered[1], offered[2], threads)
    if any(height * lanes * lane_bytes * size.states > HISTORY_BYTES for height, lanes in tiles):
        tiles = []
    settings = {"precision": f"uint{bits}", "lanes": width, "threads": threads}
    settings["share"] = shared is not None
    return settings | {"max_steps": max_steps(width), "tiles": tuple(tiles), "again": again}


def _cuts(machine: MachineStats, request: Request, shape: BatchShape, options: Options) -> Cuts | None:
    """Return how to cut a batch's long inputs, or None if it has none, or chunks would not serve."""
    if options.search != "auto" or options.prunes or machine.epsilon_cycles or machine.negative_epsilons:
        return None
    lanes = 1 if options.lanes is False else CHUNK_LANES
    if options.chunk:
        return Cuts(0, options.chunk, lanes)
    is_shared_out = options.threads * options.ranks > 1
    return choose_cuts(machine, request.algorithm, shape, options.memory_budget, is_shared_out, lanes)


def _chunks(machine: MachineStats, request: Request, shape: BatchShape, options: Options) -> dict[str, Any]:
    cuts, steps = _cuts(machine, request, shape, options), int(shape.lengths.max(initial=0))
    assert cuts is not None
    work = 2 * steps * shape.sets.mean_visits / cuts.lanes
    threads = options.threads if options.chunk else threads_for(work, options.threads)
    return {"lanes": cuts.lanes, "threads": min(threads, cuts.count(steps) // cuts.lanes), "cuts": cuts}


def _scaled_sums(
    machine: MachineStats, request: Request, shape: BatchShape, options: Options
) -> dict[str, Any]:
    """Choose the lanes of scaled forward-backward, and the order of its arcs."""
    size, work, lengths = machine.size, shape.work, shape.lengths
    threads, is_small = threads_for(work, options.threads), size.arcs <= MAX_REARRANGED_ARCS
    by_target = is_small and shape.kind == "frames" and machine.labels <= BLOCK
    if request.algorithm != "forward":
        by_target &= size.groups <= _GROUPS_A_STATE * size.states
    offered = [_SUM_LANES, 2 * _SUM_LANES] if by_target and size.states <= _WIDE_STATES else [_SUM_LANES]
    lane_history = (int(lengths.max()) + 1) * size.states * 8 if request.algorithm == "counts" else 0
    widths = tuple(width for width in offered if width * lane_history <= HISTORY_BYTES)
    if widths and lanes_may_pay(work, shape.inputs, options.lanes):
        width, is_faster = best_width(lengths, work, size, widths, 8, threads)
        if options.lanes or (is_faster and size.arcs <= MAX_SWEPT_ARCS):
            layout = "by target" if by_target else "by slot" if is_small else ""
            return {"lanes": width, "threads": threads, "layout": layout}
    return {"threads": min(threads, shape.inputs), "history_bytes": min(4 * options.memory_budget, NO_BUDGET)}
