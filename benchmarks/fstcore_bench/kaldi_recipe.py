"""What a user of kaldilm, kaldifst and kaldi-decoder writes. It imports nothing of fstcore.

python kaldi_recipe.py graph ARPA VOCAB FOLDER
python kaldi_recipe.py decode FOLDER NPY SCALE const|vector
"""

import gzip
import json
import sys
from pathlib import Path
from typing import Any

import kaldifst
import numpy as np


def build_graph(arpa: str, vocabulary: str, folder: Path) -> None:
    """Write words.txt and TLG.fst, which reads label j + 1 for column j."""
    import kaldilm

    labels = {token: column + 1 for token, column in json.loads(Path(vocabulary).read_text("utf-8")).items()}
    text = gzip.decompress(Path(arpa).read_bytes()).decode()
    unigrams = text.partition("\\1-grams:")[2].partition("\\2-grams:")[0].strip().splitlines()
    words = ["<eps>", *(line.split()[1] for line in unigrams), "#0"]
    (folder / "words.txt").write_text("".join(f"{word} {n}\n" for n, word in enumerate(words)), "utf-8")
    (folder / "lm.arpa").write_text(text, "utf-8")
    del text
    files = str(folder / "lm.arpa"), str(folder / "G.fst")
    kaldilm.arpa2fst(*files, disambig_symbol="#0", read_symbol_table=str(folder / "words.txt"))
    grammar, backoff = kaldifst.StdVectorFst.read(files[1]), max(labels.values()) + 1

    lexicon, states = [f"0 0 {backoff} {len(words) - 1}"], 1
    for number, word in enumerate(words):
        if set(word) <= labels.keys():
            path = [0, *range(states, states + len(word)), 0]
            for k, c in enumerate(word + "|"):
                lexicon.append(f"{path[k]} {path[k + 1]} {labels[c]} {0 if k else number}")
            states += len(word)
    graph = _composed(kaldifst.compile("\n".join([*lexicon, "0"])), grammar)
    kaldifst.determinize_star(graph)
    kaldifst.minimize_encoded(graph)

    # State s has last read label s + 1. The blank is label 1, and an epsilon stands for the back-off symbol.
    pairs = ((state, label) for state in range(backoff - 1) for label in range(1, backoff))
    topology = [f"{s} {label - 1} {label} {0 if label in (1, s + 1) else label}" for s, label in pairs]
    topology += [f"{state} {state} 0 {backoff}\n{state}" for state in range(backoff - 1)]
    _composed(kaldifst.compile("\n".join(topology)), graph).write(str(folder / "TLG.fst"))
    for name in files:
        Path(name).unlink()


def make_const(folder: Path) -> None:
    """Write TLG.const.fst, the type that opens and decodes fastest."""
    graph = kaldifst.StdVectorFst.read(str(folder / "TLG.fst"))
    kaldifst.StdConstFst(graph).write(str(folder / "TLG.const.fst"))


def _composed(left: Any, right: Any) -> Any:
    kaldifst.arcsort(left, sort_type="olabel")
    kaldifst.arcsort(right, sort_type="ilabel")
    return kaldifst.compose(left, right)


class Recogniser:
    def __init__(self, folder: Path, beam: float = 16, min_active: int = 0, const: bool = True) -> None:
        import kaldi_decoder

        kind, name = (kaldifst.StdConstFst, "TLG.const.fst") if const else (kaldifst.StdVectorFst, "TLG.fst")
        self._kaldi, self._graph = kaldi_decoder, kind.read(str(folder / name))
        self._words = (folder / "words.txt").read_text("utf-8").split()[::2]
        options = kaldi_decoder.FasterDecoderOptions(beam=beam, min_active=min_active)
        self._decoder = kaldi_decoder.FasterDecoder(self._graph, options)

    def transcribe(self, log_probs: Any, scale: float) -> str:
        self._decoder.decode(self._kaldi.DecodableCtc(log_probs * np.float32(scale)))
        labels = kaldifst.get_linear_symbol_sequence(self._decoder.get_best_path()[1])[2]
        return " ".join(self._words[label] for label in labels)


if __name__ == "__main__":
    if sys.argv[1] == "graph":
        build_graph(sys.argv[2], sys.argv[3], Path(sys.argv[4]))
    else:
        recogniser = Recogniser(Path(sys.argv[2]), const=sys.argv[5] == "const")
        print(recogniser.transcribe(np.load(sys.argv[3]), float(sys.argv[4])))
