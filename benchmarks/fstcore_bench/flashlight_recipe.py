"""flashlight's lexicon decoder over a KenLM model. As a program it imports nothing of fstcore.

python flashlight_recipe.py lm.arpa vocab.json emissions.npz SCALE
"""

import json
import math
import sys
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from flashlight.lib.text import decoder, dictionary
from flashlight.lib.text.decoder.kenlm import KenLM

BEAM_SIZE, BEAM = 100, 16.0


class Recogniser:
    """Its scores are fstcore's costs, negated and divided by the acoustic scale. So is its threshold."""

    def __init__(self, arpa: Path, vocabulary: Path, scale: float) -> None:
        columns = json.loads(vocabulary.read_text("utf-8"))
        blank, boundary = columns["<pad>"], columns["|"]
        self._words = [word for word in _unigrams(arpa) if word == "<unk>" or set(word) <= set(columns)]
        model = KenLM(str(arpa), dictionary.Dictionary(self._words))
        trie = decoder.Trie(len(columns), boundary)
        start, unknown = model.start(True), self._words.index("<unk>")
        for number, word in enumerate(self._words):
            if number != unknown:
                trie.insert([*map(columns.get, word), boundary], number, model.score(start, number)[1])
        trie.smear(decoder.SmearingMode.MAX)
        options = decoder.LexiconDecoderOptions(
            beam_size=BEAM_SIZE,
            beam_size_token=len(columns),
            beam_threshold=BEAM / scale,
            lm_weight=math.log(10) / scale,
            word_score=0.0,
            unk_score=-math.inf,
            sil_score=0.0,
            log_add=False,
            criterion_type=decoder.CriterionType.CTC,
        )
        self._decoder = decoder.LexiconDecoder(options, trie, model, boundary, blank, unknown, [], False)
        self._kept = model, trie  # the decoder does not keep them alive

    def transcribe(self, log_probs: Any) -> str:
        frames = np.ascontiguousarray(log_probs, np.float32)
        self._decoder.decode_begin()
        self._decoder.decode_step(frames.ctypes.data, *frames.shape)
        self._decoder.decode_end()
        best = self._decoder.get_best_hypothesis(0)
        return " ".join(self._words[word] for word in best.words if word >= 0)


def _unigrams(arpa: Path) -> list[str]:
    with open(arpa, encoding="utf-8") as lines:
        next(line for line in lines if line.startswith("\\1-grams:"))
        return [line.split()[1] for line in takewhile(str.strip, lines)]


if __name__ == "__main__":
    recogniser = Recogniser(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[4]))
    for utterance in np.load(sys.argv[3]).values():
        print(recogniser.transcribe(utterance))
