"""Building the paper's translation model from a parallel text."""

from dataclasses import replace

from fstcore.building.aligner import align
from fstcore.building.alignments import read_alignments
from fstcore.building.bigram import backoff_bigram, bigram
from fstcore.building.corpus import UNKNOWN, parallel_corpus
from fstcore.building.table import count_links, fill_to_size, translation_table
from fstcore.errors import FstError
from fstcore.formats.files import FilePath
from fstcore.fst import Fst
from fstcore.rules import TextRules


def build(
    source: list[str],
    target: list[str],
    *,
    alignments: FilePath | None = None,
    arcs: int | None = None,
    smoothing: bool = False,
    iterations: int = 5,
    tokens: str | None = None,
    encoding: str | None = None,
    progress: bool = False,
) -> Fst:
    """Return a bigram model of the `target` lines, with P(source word | target word) as its channel.

    Parameters
    ----------
    alignments : a GIZA++ or Pharaoh file. Without one, IBM Model 1 aligns the lines, in `iterations` passes.
    arcs : keep word pairs by expected count until the composition has this many arcs.
    smoothing : whether to back off to unigrams, and to copy unknown words.
    tokens : how lines are split; by default as "text", or with `alignments` as "words".
    """
    rules = TextRules(tokens or ("text" if alignments is None else "words"))
    foreign, english = parallel_corpus(source, target, rules.tokens, smoothing, progress)
    model = backoff_bigram(english) if smoothing else bigram(english)
    if alignments is not None:
        pairs = count_links(*read_alignments(alignments, foreign, english, encoding))
    else:
        expected, links = align(foreign, english, iterations, progress)
        pairs = count_links(*links) if arcs is None else expected
    if not len(pairs.counts):
        raise FstError("no words are aligned, so there is nothing to translate with")
    if arcs is not None:
        pairs = fill_to_size(pairs, model, arcs)
    if smoothing:
        rules = replace(rules, unknown=UNKNOWN, copy_unknown=True)
    table = translation_table(pairs, foreign.symbols, english.symbols, smoothing)
    return replace(model, channel=table, text=rules)
