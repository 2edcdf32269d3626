"""Print the timed words of a WAV file.

pip install torch transformers
python examples/transcribe.py speech.wav lm.arpa.gz [MODEL]

MODEL is a CTC model's name on the Hugging Face hub, or a folder that holds one. In place of the ARPA file,
a graph that `fstcore graph` made from the model's vocab.json starts faster.
"""

import sys

import numpy as np
import torch
from scipy.io import wavfile
from scipy.signal import resample_poly
from transformers import AutoModelForCTC, AutoProcessor

import fstcore

if len(sys.argv) not in (3, 4):
    sys.exit(__doc__)
wav, language_model, name = [*sys.argv[1:], "facebook/wav2vec2-base-960h"][:3]
processor, model = AutoProcessor.from_pretrained(name), AutoModelForCTC.from_pretrained(name)

rate, samples = wavfile.read(wav)
wanted = processor.feature_extractor.sampling_rate
mono = resample_poly(samples.reshape(len(samples), -1).mean(axis=1, dtype=np.float64), wanted, rate)
with torch.inference_mode():
    logits = model(**processor(mono, sampling_rate=wanted, return_tensors="pt")).logits[0]

if language_model.endswith(".fstc"):
    graph = fstcore.read(language_model)
else:
    graph = fstcore.ctc_graph(language_model, processor.tokenizer.get_vocab())
(path,) = fstcore.Decoder(graph, allow_partial=True).viterbi([fstcore.Emissions.from_log_probs(logits, 1.4)])
seconds = len(mono) / wanted / len(logits)  # of a frame
for word, start, end in path.words:
    print(f"{start * seconds:6.2f} {end * seconds:6.2f}  {word}")
