"""Print the timed words of a WAV file.

pip install torch transformers
python examples/transcribe.py speech.wav lm.arpa.gz [MODEL] [--boost PHRASE]... [--bonus 10]

MODEL is a CTC model's name on the Hugging Face hub, or a folder that holds one. In place of the ARPA file,
a graph that `fstcore graph` made from the model's vocab.json starts faster. A boosted word or phrase need not
be in the language model.
"""

import argparse

import numpy as np
import torch
from scipy.io import wavfile
from scipy.signal import resample_poly
from transformers import AutoModelForCTC, AutoProcessor

import fstcore

parser = argparse.ArgumentParser(usage=__doc__)
parser.add_argument("wav")
parser.add_argument("language_model")
parser.add_argument("model", nargs="?", default="facebook/wav2vec2-base-960h")
parser.add_argument("--boost", action="append", default=[], metavar="PHRASE", help="a name to listen for")
parser.add_argument("--bonus", type=float, default=10.0, help="what each boost takes off the cost")
given = parser.parse_args()
processor, model = AutoProcessor.from_pretrained(given.model), AutoModelForCTC.from_pretrained(given.model)

rate, samples = wavfile.read(given.wav)
wanted = processor.feature_extractor.sampling_rate
mono = resample_poly(samples.reshape(len(samples), -1).mean(axis=1, dtype=np.float64), wanted, rate)
with torch.inference_mode():
    logits = model(**processor(mono, sampling_rate=wanted, return_tensors="pt")).logits[0]

if given.language_model.endswith(".fstc"):
    graph = fstcore.read(given.language_model)
else:
    graph = fstcore.ctc_graph(given.language_model, processor.tokenizer.get_vocab())
decoder = fstcore.Decoder(graph, allow_partial=True, boost=dict.fromkeys(given.boost, given.bonus))
(path,) = decoder.viterbi([fstcore.Emissions.from_log_probs(logits, 1.4)])
seconds = len(mono) / wanted / len(logits)  # of a frame
for word, start, end in path.words:
    print(f"{start * seconds:6.2f} {end * seconds:6.2f}  {word}")
