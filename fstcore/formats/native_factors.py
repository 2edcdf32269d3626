"""The factors of an n-gram model or a speech graph, in the native file."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fstcore.arrays import Array
from fstcore.errors import FstError
from fstcore.factored import Factors
from fstcore.limits import MAX_LABEL
from fstcore.ngrams import model as ngram_model
from fstcore.ngrams.language_model import LanguageModel
from fstcore.speech import prefix_tree, spellings
from fstcore.speech.alphabet import MAX_COLUMNS, Alphabet
from fstcore.speech.graph import CtcGraph
from fstcore.speech.splitter import Splitter

_Entries = dict[str, Any]
#: Stores an array, and returns its entry in the header.
_Place = Callable[[Array], Any]
#: Loads the arrays of some entries, given their types.
_Load = Callable[[_Entries, Mapping[str, Any]], dict[str, Array]]


def describe_factors(factors: Factors, place: _Place) -> _Entries:
    def placed(arrays: Mapping[str, Array]) -> _Entries:
        return {name: place(array) for name, array in arrays.items()}

    assert isinstance(factors, LanguageModel | CtcGraph)
    model = factors.ngrams
    entry = placed(model.arrays() | {"labels": factors.labels})
    entry |= {"start": model.start, "end": model.end, "unknown": factors.unknown}
    entry |= {"lists_unknown": factors.lists_unknown, "checksum": factors.checksum}
    if isinstance(factors, CtcGraph):
        entry["graph"] = {
            "tree": placed(factors.tree._asdict()),
            "spellings": placed(factors.spellings._asdict()),
            "alphabet": factors.splitter.alphabet._asdict(),
            "word_penalty": factors.word_penalty,
            "writes_tokens": factors.writes_tokens,
            "columns": factors.num_columns,
        }
    return entry


def load_factors(entry: _Entries, load: _Load) -> Factors:
    if not all(type(entry[name]) is int for name in ("start", "end", "unknown")):
        raise FstError("its words are not whole numbers")
    model = ngram_model.NGramModel(**load(entry, ngram_model.TYPES), start=entry["start"], end=entry["end"])
    ngram_model.checked_model(model)
    labels = load(entry, {"labels": "<i4"})["labels"]
    if len(labels) != model.num_words or labels.min() < 0 or not 0 <= entry["unknown"] < len(labels):
        raise FstError("its labels do not fit its words")
    words = model, labels, entry["unknown"], bool(entry["lists_unknown"])
    factors = _load_graph(words, entry["graph"], load) if "graph" in entry else LanguageModel(*words)
    vars(factors)["checksum"] = int(entry["checksum"])
    return factors


def _load_graph(
    words: tuple[ngram_model.NGramModel, Array, int, bool], entry: _Entries, load: _Load
) -> CtcGraph:
    alphabet, columns, num_words = Alphabet(**entry["alphabet"]), entry["columns"], words[0].num_words
    numbers = columns, alphabet.blank, alphabet.boundary or 0, *dict(alphabet.columns).values()
    are_columns = all(type(each) is int and 0 <= each <= MAX_COLUMNS for each in numbers)
    if not are_columns or max(alphabet.blank, alphabet.boundary or 0) >= columns:
        raise FstError("its tokens do not fit its columns")
    tree = prefix_tree.checked_tree(
        prefix_tree.PrefixTree(**load(entry["tree"], prefix_tree.TYPES)), num_words, columns
    )
    spelled = spellings.Spellings(**load(entry["spellings"], spellings.TYPES))
    fits = (
        len(spelled.label) == len(spelled.word) == len(spelled.cost) == len(spelled.starts) - 1
        and (spelled.starts[0], spelled.starts[-1]) == (0, len(spelled.text))
        and (np.diff(spelled.starts) > 0).all()
        and ((spelled.word < num_words) | (spelled.word == spellings.UNSCORED)).all()
        and max(spelled.label.max(), tree.edges["label"].max()) <= MAX_LABEL
    )
    if not fits:
        raise FstError("its spellings do not fit its words")
    rest = float(entry["word_penalty"]), bool(entry["writes_tokens"]), columns
    return CtcGraph(*words, tree, spelled, Splitter(alphabet), *rest)
