"""Train a small network by lattice-free MMI, on made-up speech.

python examples/mmi.py

The numerator is a transcript's alignments. The denominator is those of every token sequence, under a bigram
model whose costs are learned too. The loss is minus the log of the transcript's share of all sequences.
"""

import numpy as np
import torch

import fstcore
from fstcore.torch import total_cost

TOKENS, FEATURES, BATCH, LENGTH = 6, 12, 16, 5  # token 0 is the blank
torch.manual_seed(0)
rng, sounds = np.random.default_rng(0), torch.randn(TOKENS, FEATURES)

# A state is the last column read, and any column may follow.
last, column = np.indices((TOKENS, TOKENS)).reshape(2, -1)
denominator = fstcore.Fst.from_arcs(
    last, column, column + 1, column + 1, 0.0 * last, 0, dict.fromkeys(range(TOKENS), 0.0)
)
network = torch.nn.Sequential(torch.nn.Linear(FEATURES, 32), torch.nn.Tanh(), torch.nn.Linear(32, TOKENS))
bigram = torch.zeros(TOKENS, TOKENS, requires_grad=True)
optimiser = torch.optim.Adam([*network.parameters(), bigram], lr=0.02)


def costs_of(graph: fstcore.Fst) -> torch.Tensor:
    """Each state of these graphs is entered by one column, so an arc is a pair of columns."""
    entered_by = np.zeros(graph.num_states, int)
    entered_by[graph.target] = graph.ilabel - 1
    return bigram[entered_by[graph.source], entered_by[graph.target]]


for step in range(101):
    transcripts = rng.integers(1, TOKENS, (BATCH, LENGTH))
    spoken = np.stack([transcripts, transcripts, 0 * transcripts], axis=2).reshape(BATCH, -1)
    log_probs = network(sounds[spoken] + 0.5 * torch.randn(*spoken.shape, FEATURES)).log_softmax(2)
    numerators, lengths = list(map(fstcore.ctc_transcript, transcripts)), [spoken.shape[1]] * BATCH

    own = total_cost(numerators, log_probs, lengths, list(map(costs_of, numerators)))
    loss = (own - total_cost(denominator, log_probs, lengths, costs_of(denominator))).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    if step % 20 == 0:
        print(f"step {step:3}  loss {loss.item():.3f}")
