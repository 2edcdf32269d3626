"""What is timed against what."""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

from fstcore.backend.registry import backend_names
from fstcore_bench import workloads
from fstcore_bench.workloads import GRAMMARS


@dataclass(frozen=True)
class Side:
    """One way to do the work. It runs in a process of its own, or under mpiexec if it has `ranks`."""

    name: str
    contender: str = "backends.Backend"  # a class in fstcore_bench.contenders
    options: dict[str, Any] = field(default_factory=dict, hash=False)
    factored: bool = False
    ranks: int = 0
    peer: bool = False  # not fstcore. The first peer that works is the baseline of the ratios.
    tolerance: float | None = None  # in its answers, for a peer that is rougher than the rest


@dataclass(frozen=True)
class Task:
    name: str
    algorithm: str  # a method of Decoder, or a word that the task's contenders know
    count: int | None = None  # of the workload's inputs
    one_by_one: bool = False
    length: int | None = None  # take the inputs that are nearest to this length
    arguments: dict[str, Any] = field(default_factory=dict, hash=False)  # of the method
    per_call: int | None = None  # inputs
    cold: bool = False  # every run opens the model afresh, which is not timed
    at_most: bool = False  # the answer is a word error rate, and fstcore's must not be above the oracle's


Plan = dict[Task, list[Side]]


def backend(name: str, title: str | None = None, factored: bool = False, **options: Any) -> Side:
    title = (title or name) + ", two factors" * factored
    return Side(title, options={"backend": name, **options}, factored=factored)


def mpi(split: str, ranks: int, factored: bool = False) -> Side:
    name = f"mpi, {split}, {ranks} rank{'s' * (ranks > 1)}" + ", two factors" * factored
    options = {"backend": "mpi", "split": split, "threads": 1}
    return Side(name, options=options, factored=factored, ranks=ranks)


PAPER = Side("paper serial", "backends.Paper", peer=True)
PAPER_MPI = Side("paper MPI, 2 ranks", "backends.PaperRanks", ranks=2, peer=True)
# Its float32 tables put counts out by about 0.1%.
PAPER_GPU = Side("paper GPU", "backends.PaperOnGpu", peer=True, tolerance=5e-3)
OPENFST = Side("OpenFst", "openfst.OpenFst", peer=True)
CARMEL = Side("Carmel", "programs.Carmel", peer=True)
SCIPY_BATCH = Side("SciPy batch", "libraries.SciPyBatch", peer=True)
HMMLEARN = Side("hmmlearn", "libraries.HmmLearn", factored=True, peer=True)
FSTCOMPILE = Side("fstcompile", "programs.FstCompile", peer=True)
IMPORT_NUMBA = Side("import numba", "programs.ImportNumba", peer=True)
PYNINI_SCRIPT = Side("pynini script", "programs.PyniniScript", peer=True)
HFST = Side("hfst-optimized-lookup", "language.HfstLookup", peer=True)
HFST_PROCESS = Side("hfst-optimized-lookup, whole", "language.HfstProcess", peer=True)
REWRITE = Side("pynini", "openfst.Rewrite", peer=True)
PYNINI_TEXT = Side("pynini", "normalisation.Pynini", peer=True)
KENLM = Side("KenLM", "language.KenLm", peer=True)
KALDI = Side("kaldi-decoder, beam 16", "kaldi.Kaldi", {"beam": 16, "min_active": 0}, peer=True)
KALDI_NARROW = Side("kaldi-decoder, beam 8", "kaldi.Kaldi", {"beam": 8, "min_active": 20}, peer=True)
KALDI_GRAPH = Side("kaldilm and kaldifst", "kaldi.KaldiGraph", peer=True)
KALDI_SCRIPT = Side("kaldi-decoder, vector file", "kaldi.KaldiScript", {"type": "vector"}, peer=True)
KALDI_CONST = Side("kaldi-decoder, const file", "kaldi.KaldiScript", {"type": "const"}, peer=True)
FLASHLIGHT = Side("flashlight, beam size 100", "large_model.Flashlight", peer=True)
FLASHLIGHT_SCRIPT = Side("flashlight, ARPA file", "large_model.FlashlightScript", peer=True)
KENLM_LOADING = Side("KenLM, loading the ARPA file", "large_model.KenLmLoading", peer=True)
KENLM_LINE = Side("KenLM, ARPA file", "large_model.KenLmLine", peer=True)
NO_BOOSTS = Side("one decoder, no boosts", "large_model.Requests", {"phrases": 0})
GRAPH = Side("fstcore graph", "speech.Graph")
NATIVE_GRAPH = Side("fstcore decode, native file", "speech.Decode", {"native": True})
SCORE_LINE = Side("fstcore score, native file", "large_model.ScoreLine")
TORCH = Side("ctc_loss", "losses.CtcLoss", peer=True, tolerance=2e-3)  # it adds up in float32
# An HMM's answer has a digest of its states, so it is checked closely.
HMM_PEER = Side("hmmlearn", "hmms.HmmLearn", peer=True, tolerance=1e-9)
LIBROSA = Side("librosa", "hmms.Librosa", peer=True, tolerance=1e-9)
PLAIN_LOOP = Side("plain loop, scaled from a tenth of each", "alignment.PlainLoop", peer=True, tolerance=5e-3)
SERIAL, CPU, FACTORS = backend("serial"), backend("cpu"), backend("cpu", factored=True)
ONE_THREAD = backend("cpu", "cpu, 1 thread", threads=1)
FACTORS_ON_ONE_THREAD = backend("cpu", "cpu, 1 thread", factored=True, threads=1)
FACTORS_IN_PYTHON = backend("serial", factored=True)
UNSHARED = backend("cpu", "cpu, columns not shared", share=False)
#: Whose answers the others are checked against: the first of these that works.
ORACLES: tuple[Side, ...] = (SERIAL, FACTORS_IN_PYTHON, OPENFST, SCIPY_BATCH, HMMLEARN, FSTCOMPILE, PAPER)
ORACLES += IMPORT_NUMBA, PYNINI_SCRIPT, REWRITE, HFST, HFST_PROCESS, KENLM
ORACLES += KALDI, KALDI_GRAPH, KALDI_SCRIPT, TORCH
ORACLES += FLASHLIGHT, FLASHLIGHT_SCRIPT, KENLM_LOADING, KENLM_LINE, NO_BOOSTS
ORACLES += HMM_PEER, LIBROSA, PLAIN_LOOP, PYNINI_TEXT

VITERBI, FORWARD = Task("Viterbi", "viterbi", 100), Task("forward", "forward", 100)
BACKWARD, COUNTS = Task("backward", "backward", 100), Task("forward-backward", "expected_counts", 100)
SINGLY = Task("Viterbi, one at a time", "viterbi", 100, one_by_one=True)
MANY = Task("Viterbi, 2,000 sentences", "viterbi", 2000)
LENGTHS = [Task(f"Viterbi, about {n} tokens", "viterbi", 10, True, n) for n in (5, 10, 20, 40, 70)]
LOAD = Task("load text", "load")
COMPOSE = Task("compose", "compose")
START = Task("whole process", "start", 1)
LINES, FRAMES = Task("Viterbi", "viterbi"), Task("forward", "forward")
POSTERIORS, EM = Task("posteriors", "posteriors"), Task("EM iteration", "train")
FIRST_CALL = Task("Viterbi, first call after opening", "viterbi", 100, cold=True)
FEW_LINES = Task("Viterbi, 20 lines a call", "viterbi", per_call=20)
WORD_LIST = Task("whole process, 100,000 words", "lookup", 100_000)
TEN_BEST = Task("10-best", "nbest", 100, arguments={"n": 10})
TEN_DISTINCT = Task("10 distinct", "nbest", 100, arguments={"n": 10, "distinct": True})
RECOGNISING = Task("decoding", "viterbi", at_most=True)
BUILDING = Task("building the graph", "graph", at_most=True)
HUNDRED_BEST = Task("100-best", "nbest", 100, arguments={"n": 100})


def _grammar_plan(name: str) -> Plan:
    plan = {LINES: [OPENFST, ONE_THREAD, CPU], FEW_LINES: [OPENFST, ONE_THREAD]}
    if GRAMMARS[name][2] == "bytes":
        plan |= {task: [OPENFST, ONE_THREAD] for task in (TEN_BEST, TEN_DISTINCT)}
        plan[START] = [
            PYNINI_SCRIPT,
            Side("fstcore decode, native file", "programs.DecodeLine", {"native": True}),
            Side("fstcore decode, OpenFst file", "programs.DecodeLine", {"native": False}),
        ]
    return plan


def _recogniser(title: str, threads: int, **options: Any) -> Side:
    return Side(title, "speech.Recogniser", options | {"backend": "cpu", "threads": threads})


def _recognition_plan() -> Plan:
    ours = [_recogniser("cpu, beam 16, 1 thread", 1, **KALDI.options)]
    ours += [_recogniser("cpu, beam 16, 2 threads", 2, **KALDI.options)]
    ours += [_recogniser("cpu, the graph's defaults, 1 thread", 1)]
    vector = Side("fstcore decode, the vector file", "speech.Decode", {"native": False})
    return {
        RECOGNISING: [KALDI, KALDI_NARROW, *ours],
        BUILDING: [KALDI_GRAPH, GRAPH],
        Task("first transcript", "start", 1, at_most=True): [KALDI_SCRIPT, KALDI_CONST, NATIVE_GRAPH, vector],
    }


def _large_recognition_plan() -> Plan:
    boosted = [
        Side(f"a new decoder, {n:,} phrases", NO_BOOSTS.contender, {"phrases": n}) for n in (100, 1000)
    ]
    return {
        RECOGNISING: [FLASHLIGHT, _recogniser("cpu, the graph's defaults, 1 thread", 1)],
        Task("one utterance a call", "viterbi", at_most=True): [NO_BOOSTS, *boosted],
        BUILDING: [KENLM_LOADING, GRAPH],
        Task("whole process, 80 utterances", "start", at_most=True): [FLASHLIGHT_SCRIPT, NATIVE_GRAPH],
        Task("whole process, scoring one line", "score", 1): [KENLM_LINE, SCORE_LINE],
    }


def _hmm_plan(states: int, most_steps: int) -> Plan:
    def on_threads(count: int) -> Side:
        return Side(f"cpu, {count} thread{'s' * (count > 1)}", "hmms.Ours", {"threads": count})

    if states > 1000:
        task = Task(
            f"Viterbi, {most_steps:,} frames", "viterbi", arguments={"steps": most_steps, "frames": True}
        )
        return {task: [LIBROSA, on_threads(1), on_threads(2)]}
    plan = {}
    for name, steps in product(("Viterbi", "forward"), (most_steps // 10, most_steps)):
        sides = [HMM_PEER, on_threads(1)]
        if states == 100 and steps == most_steps:
            sides += [
                on_threads(2),
                *(replace(mpi("time", ranks), contender="hmms.Ours") for ranks in (1, 2)),
            ]
        plan[Task(f"{name}, {steps:,} steps", name.lower(), arguments={"steps": steps})] = sides
    return plan


def _alignment_plan() -> Plan:
    names = {1: "fstcore align, 1 thread", 2: "fstcore align, 2 threads"}
    sides = [PLAIN_LOOP, *(Side(name, "alignment.Align", {"threads": n}) for n, name in names.items())]
    return {Task("whole process, an hour", "align", arguments={"frames": 180_000}): sides}


def _every_backend(factored: bool = False) -> list[Side]:
    return [backend(name, factored=factored) for name in backend_names() if name != "mpi"]


def plan_for(name: str, quick: bool) -> Plan:
    if name in GRAMMARS:
        return _grammar_plan(name)
    if name in workloads.ENGLISH_GRAMMARS:
        options = {"backend": "cpu", "threads": 1, "ties": "openfst"}
        return {
            Task("pynini's text", "viterbi"): [
                PYNINI_TEXT,
                Side("cpu, 1 thread", "normalisation.Ours", options),
            ]
        }
    if name in workloads.HMMS:
        return _hmm_plan(*workloads.HMMS[name])
    if name == workloads.ALIGNMENT:
        return _alignment_plan()
    if name == workloads.CASCADE:
        return {LINES: [OPENFST, ONE_THREAD]}
    if name == workloads.RECOGNITION:
        return _recognition_plan()
    if name == workloads.LARGE_RECOGNITION:
        return _large_recognition_plan()
    if name == workloads.MORPHOLOGY:
        whole = [HFST_PROCESS, Side("fstcore decode, 1 thread", "language.LookupProcess")]
        warm = [HFST, Side("cpu, 1 thread", "language.Lookup")]
        return {Task("all analyses", "outputs"): warm, WORD_LIST: whole}
    if name == workloads.DIGITS:
        return {Task("Viterbi, one string a call", "viterbi", one_by_one=True): [REWRITE, ONE_THREAD]}
    if name == workloads.NGRAM:
        return {Task("scoring lines", "forward"): [KENLM, Side("cpu, 1 thread", "language.Scoring")]}
    if name == workloads.CTC_LOSS:
        sides = [TORCH, Side("total_cost", "losses.TotalCost")]
        names = {1: "loss and gradient, 1 thread", 2: "loss and gradient, 2 threads"}
        return {Task(title, "loss", arguments={"threads": n}): sides for n, title in names.items()}
    if name == workloads.SPEECH:
        return {task: [SCIPY_BATCH, CPU, backend("cuda")] for task in (FRAMES, POSTERIORS)}
    if name == workloads.TAGGING:
        return {EM: [HMMLEARN, FACTORS]}
    ours, size = [*_every_backend(), FACTORS, backend("cuda", factored=True)], name.partition("-")[2]
    plan = {
        VITERBI: [PAPER, OPENFST, CARMEL, PAPER_GPU, *ours, mpi("inputs", 2)],
        FORWARD: [PAPER, PAPER_GPU, *ours],
    }
    if quick:
        return plan
    plan[VITERBI] += [ONE_THREAD, UNSHARED, mpi("arcs", 1), mpi("arcs", 2), PAPER_MPI]
    plan |= {task: [PAPER, PAPER_GPU, *ours] for task in (BACKWARD, COUNTS)}
    plan[SINGLY] = few = [PAPER, PAPER_GPU, CPU, FACTORS, backend("cuda"), backend("cuda", factored=True)]
    if size == "1k":
        plan[SINGLY] = [*few, FACTORS_ON_ONE_THREAD]
        plan[START] = [IMPORT_NUMBA, Side("fstcore decode", "programs.Decode")]
    if size == "10k":
        plan[LOAD] = [FSTCOMPILE, Side("fstcore.read", "operations.Read")]
        plan[COMPOSE] = [OPENFST, Side("fstcore.compose", "operations.Compose")]
    if size == "150k":
        plan[MANY] = [*few, ONE_THREAD, mpi("inputs", 1), mpi("inputs", 2)]
        plan[FIRST_CALL] = [PAPER, CPU]
        plan[HUNDRED_BEST] = [FACTORS_IN_PYTHON, FACTORS_ON_ONE_THREAD]
        plan[VITERBI].append(FACTORS_ON_ONE_THREAD)
        plan |= dict.fromkeys(LENGTHS, few)
    return plan


def plan_for_own(factored: bool, quick: bool) -> Plan:
    """Return the plan for a user's own model and inputs."""
    ours = [*_every_backend(), *(_every_backend(True) if factored else ()), mpi("inputs", 2, factored)]
    count = 100 if quick else None
    plan = {Task("Viterbi", "viterbi", count): [PAPER, OPENFST, CARMEL, *ours, mpi("arcs", 2, factored)]}
    for task in (FORWARD,) if quick else (FORWARD, BACKWARD, COUNTS):
        plan[Task(task.name, task.algorithm, count)] = [PAPER, *ours]
    return plan
