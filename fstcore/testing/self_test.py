"""A short test of one backend against `serial`, for `fstcore backends --check`."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fstcore import Decoder, Emissions, Fst
from fstcore.backend.registry import backend_class
from fstcore.testing.machines import LABELS, random_machine, random_strings, random_table

_ALGORITHMS: dict[str, Callable[[Decoder, list[Any]], Any]] = {
    "viterbi": lambda decoder, inputs: [arc for path in decoder.viterbi(inputs) for arc in (*path.arcs, -1)],
    "forward": Decoder.forward,
    "backward": Decoder.backward,
    "counts": lambda decoder, inputs: decoder.expected_counts(inputs).arcs,
}


def _cases() -> Iterator[tuple[str | None, Fst, Fst | None, list[Any]]]:
    """Yield the feature that a case needs, its machine, its channel and its inputs."""
    rng = np.random.default_rng(0)
    strings = random_strings(rng, 40, 8)
    yield None, random_machine(rng, states=4, arcs=1500, lowest=0), None, strings
    yield "epsilons", random_machine(rng, states=9, arcs=70, epsilons=6, lowest=0, whole=True), None, strings
    yield "channel", random_machine(rng, states=9, arcs=70), random_table(rng), strings
    frames = [Emissions(rng.normal(size=(length, LABELS))) for length in rng.integers(9, size=12)]
    yield "emissions", random_machine(rng, states=9, arcs=70), None, frames


def self_test(name: str) -> tuple[bool, str]:
    """Return whether the backend agreed, and with what, or else where it did not."""
    chosen, checked, where = backend_class(name), 0, "starting"
    try:
        for options in chosen.variants:
            for feature, fst, channel, inputs in _cases():
                if feature is not None and feature not in chosen.supports:
                    continue
                decoders = Decoder(fst, name, channel, **options), Decoder(fst, "serial", channel)
                for algorithm in (each for each in _ALGORITHMS if each in chosen.supports):
                    where = f"{algorithm} on {feature or 'strings'}" + (f" with {options}" if options else "")
                    found, expected = (np.array(_ALGORITHMS[algorithm](each, inputs)) for each in decoders)
                    is_close = found.shape == expected.shape and np.allclose(found, expected, 1e-6, 1e-6)
                    if not is_close:
                        return False, f"{where} differs from serial"
                    checked += 1
    except Exception as error:  # whatever a driver raises belongs in the report
        return False, f"{where} raised {type(error).__name__}: {' '.join(str(error).split())}"
    return True, f"{checked} checks agree with serial"
