"""A seeded stand-in for a parallel text, with Zipfian words."""

import numpy as np

from fstcore.arrays import starts_of

_ZIPF = 1.1
_TRANSLATED_AT_RANDOM = 0.15


def parallel_text(lines: int, vocabulary: int) -> tuple[list[str], list[str]]:
    """Return source and target lines. The target uses exactly `vocabulary` words."""
    rng = np.random.default_rng(lines)
    starts = starts_of(np.clip(rng.gamma(3.0, 9.0, lines), 1, 100).astype(int))
    weights = np.arange(1, vocabulary + 1) ** -_ZIPF
    target, noise = rng.choice(vocabulary, (2, starts[-1]), p=weights / weights.sum())
    target[rng.choice(len(target), vocabulary, replace=False)] = np.arange(vocabulary)
    source = np.where(rng.random(len(target)) < _TRANSLATED_AT_RANDOM, noise, target)
    source_lines, target_lines = (
        [" ".join(f"{letter}{word}" for word in line.tolist()) for line in np.split(words, starts[1:-1])]
        for letter, words in (("f", source), ("e", target))
    )
    return source_lines, target_lines
