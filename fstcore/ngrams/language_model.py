"""An n-gram model as a machine: the `Factors` of what `read` makes of an ARPA file."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fstcore.arrays import Array, checksum_of, frozen
from fstcore.factored import NGRAM_MODEL, Factors
from fstcore.fst import Fst
from fstcore.limits import check_memory
from fstcore.ngrams.acceptor import Acceptors
from fstcore.ngrams.model import ANYWHERE, NGramModel

BEGIN, END = "<s>", "</s>"
UNKNOWN_WORDS = ("<unk>", "<UNK>")

# The peak memory of making the plain acceptor, in bytes for each n-gram.
_BYTES_TO_EXPAND = 200
_FEW_NGRAMS = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class LanguageModel(Factors):
    ngrams: NGramModel
    labels: Array  # of each word, or 0 if the symbol table lacks it
    unknown: int  # the word that stands in for unseen ones
    lists_unknown: bool  # if not, the file had no <unk>, and one was added

    @cached_property
    def composed(self) -> Fst:
        self.check_room()
        acceptor = Acceptors(self.ngrams, self.labels).with_failure_arcs()
        return replace(acceptor, failure=0) if acceptor.num_epsilons else acceptor

    def check_room(self) -> None:
        count = self.ngrams.num_ngrams
        remedy = "the cpu backend scores with it as it is, and a .fstc file holds it"
        check_memory(_BYTES_TO_EXPAND * count, f"making plain arcs of {count:,} n-grams", remedy)

    @property
    def is_small(self) -> bool:
        return self.ngrams.num_ngrams <= _FEW_NGRAMS

    @cached_property
    def checksum(self) -> int:
        return checksum_of([*self.ngrams.arrays().values(), self.labels])

    @cached_property
    def word_of_slot(self) -> Array:
        """The word that each arc of `label_loop` reads."""
        return frozen(self.labels.argsort()[np.count_nonzero(self.labels == 0) :], np.uint32)

    def label_loop(self) -> Fst:
        labels = self.labels[self.word_of_slot]
        loop = Fst.from_arcs(0 * labels, 0 * labels, labels, labels, np.zeros(len(labels)), 0, {0: 0.0})
        return loop.with_attached(self, NGRAM_MODEL)

    def ending_anywhere(self) -> "LanguageModel":
        return replace(self, ngrams=self.ngrams._replace(end=ANYWHERE))

    def sizes(self) -> dict[str, int]:
        return acceptor_sizes(self.ngrams) | {"input_labels": len(self.word_of_slot)}

    def __repr__(self) -> str:
        return f"{self.ngrams.num_ngrams:,} n-grams"


def acceptor_sizes(model: NGramModel) -> dict[str, int]:
    """Count a state for each history that has successors, and an arc for each n-gram and each back-off."""
    is_state = model.first[1:] != model.first[:-1]
    is_state[model.start] = True
    states, start = int(np.count_nonzero(is_state)), int(np.count_nonzero(is_state[: model.start]))
    sizes = {"states": states, "arcs": model.num_ngrams + states - 1, "start": start}
    sizes |= {"input_epsilons": states - 1, "ngrams": model.num_ngrams}
    return sizes | {"final_states": int(np.count_nonzero(model.word[1:] == model.end))}
