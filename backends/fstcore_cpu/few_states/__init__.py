"""Viterbi for a hidden Markov model of a few states: its `matrix`, and the `search` over that."""
