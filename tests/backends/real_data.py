"""Checks on the shared data, for any class that also runs the conformance suite."""

import functools
import json

import numpy as np

import fstcore
from fstcore import BackendError, Decoder
from fstcore.building import build
from fstcore.formats.lines import read_lines
from fstcore.operations.compose import flattened
from tests import needs


@functools.cache
def europarl():
    """Return the 1k model as two factors and composed, and 100 sentences, of which 75 have a path."""
    french, english = (
        read_lines(needs.data(f"europarl/train.{side}.gz"), None, 1000) for side in ("fr", "en")
    )
    factors = build(french, english, arcs=443_527)
    found = np.isfinite(Decoder(factors, "serial").forward(french[:600]))
    having, lacking = ([french[i] for i in np.flatnonzero(mask)] for mask in (found, ~found))
    return factors, flattened(factors), [(having if i % 4 else lacking).pop(0) for i in range(100)]


def small_cases():
    return json.loads(needs.data("small-cases.json").read_text())


class RealData:
    sentences = 100

    def test_europarl(self):
        factors, composed, french = europarl()
        decoder, lines = self.decoder(composed), french[: self.sentences]
        assert np.isfinite(decoder.forward(lines)).mean() == 0.75
        self.agrees_with_serial(decoder, Decoder(composed, "serial"), lines)
        if "channel" in decoder.backend.supports:
            self.agrees_with_serial(self.decoder(factors), Decoder(factors, "serial"), lines)

    def test_small_cases(self, tmp_path):
        decoded = 0
        for case in small_cases():
            flags = dict(zip(case["flags"][::2], case["flags"][1::2], strict=False))
            if "error" in (case.get("best"), case.get("total")):
                continue
            (tmp_path / "model").write_bytes(case["model"].encode())
            fst = fstcore.read(tmp_path / "model", weights=flags.get("--weights", "cost"))
            try:
                decoder = Decoder(fst, self.backend, tokens=flags.get("--tokens"), **self.options)
            except BackendError as error:
                assert "does not support epsilon" in str(error)
                continue
            line, decoded = " ".join([case["input"]] * case.get("repeat", 1)), decoded + 1
            best, total = (np.inf if case[name] is None else case[name] for name in ("best", "total"))
            self.close(decoder.forward([line]), [total], 2e-6)
            if "viterbi" in decoder.backend.supports:
                (path,) = decoder.viterbi([line])
                self.close(path.cost, best, 2e-6)
                assert path.output == case.get("output", path.output), case["name"]
        assert decoded >= 15
