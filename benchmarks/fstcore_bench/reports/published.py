"""Figures from Argueta and Chiang (2017), "Decoding with Finite-State Transducers on GPUs".

None was measured with fstcore. Times are seconds for 100 sentences decoded 1,000 times, at the four sizes.
"""

from collections.abc import Iterator

from fstcore_bench.reports.document import Section, as_ratio, as_time
from fstcore_bench.reports.results import Run

#: Table 4: lines of training text, states and arcs.
MODELS = {
    "1k": (1000, 3505, 443_527),
    "10k": (10_000, 11_644, 6_792_487),
    "100k": (100_000, 33_125, 95_381_368),
    "150k": (150_000, 39_420, 150_971_615),
}
REPEATS = 1000

#: Table 2.
VITERBI = {
    "serial, Core i7": (10.99, 44.16, 374.2, 534.9),
    "OpenFst, Core i7": (42.06, 2547, 313_800, 626_700),
    "Carmel, Core i7": (195.9, 7652, 224_500, 376_400),
    "MPI, 4-core Core i7": (194.0, 581.2, 1849, 2243),
    "parallel, K40": (27.52, 38.26, 116.5, 131.1),
    "parallel, Titan X": (25.05, 33.92, 94.07, 121.6),
    "parallel, P100": (21.49, 29.04, 76.79, 102.9),
}
#: Table 3, on a Core i7 and a K40.
FORWARD_BACKWARD = {
    "cuSPARSE forward": (646, 1846, 3555, 5948),
    "serial forward": (36, 251, 2297, 3346),
    "parallel forward": (17, 37, 236, 327),
    "serial backward": (13, 248, 3585, 5303),
    "parallel backward": (43, 80, 644, 1070),
    "serial combined": (47, 534, 6065, 8790),
    "parallel combined": (60, 120, 1111, 1773),
}


def sections(runs: list[Run]) -> Iterator[Section]:
    note = (
        "These figures are from Argueta and Chiang (2017), for their own code, sentences and hardware. Their "
        "times for 1,000 passes over 100 sentences are divided by 1,000 here."
    )
    yield Section("Published, not measured here", note, level=2)
    head, serial = ["Method", *MODELS], next(iter(VITERBI.values()))
    viterbi = []
    for name, row in VITERBI.items():
        pairs = zip(row, serial, strict=True)
        viterbi.append([name, *(f"{as_time(t / REPEATS)} ({as_ratio(base / t)})" for t, base in pairs)])
    yield Section("Published Viterbi times", table=[head, *viterbi])
    sums = [[name, *(as_time(t / REPEATS) for t in row)] for name, row in FORWARD_BACKWARD.items()]
    yield Section("Published forward and backward times", "On a Core i7 and a K40.", [head, *sums])
    columns = {"states": 1, "arcs": 2}
    sizes = [[name, *(f"{model[at]:,}" for model in MODELS.values())] for name, at in columns.items()]
    cards = runs[0]["published_sizes_that_fit"] if runs else {}
    for card, fit in cards.items():
        sizes.append([f"fits on a {card}", *("yes" if size in fit else "no" for size in head[1:])])
    note = "Whether one fits is worked out from the card's memory."
    yield Section("Published model sizes", note, [["", *head[1:]], *sizes])
