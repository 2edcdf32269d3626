"""Lines of text through a file of several machines, where the file's tool splits the text anew for each.

`flookup` hands what one network of a stack prints to the next, as text. `hfst-lookup` lets each machine of an
optimised-lookup file split the line in its own way. No single split gives those answers. So each machine gets
a decoder, a line becomes several texts for them, and their answers are merged.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import NBestOptions
from fstcore.decoding.lists import one_for_each_text
from fstcore.decoding.paths import NEGATIVE_CYCLE, no_path, raise_for_cycles
from fstcore.decoding.results import Path
from fstcore.errors import despite_cycles
from fstcore.fst import Fst
from fstcore.inputs.alphabet import longer_symbols
from fstcore.inputs.encoding import Input

if TYPE_CHECKING:
    from fstcore.decoding.decoder import Decoder

_Ask = Callable[["Decoder", list[Input]], Any]
#: Texts for a decoder, each with the place of the input that it came from.
_Texts = list[tuple[int, Input]]


def splits_for_each_machine(fst: Fst) -> bool:
    return bool(fst.stack) or (fst.text.optimised_lookup and len(set(map(longer_symbols, fst.members))) > 1)


def has_text(inputs: Sequence[Input]) -> bool:
    return any(isinstance(item, str) for item in inputs)


class _Answers(NamedTuple):
    of_input: list[list[Any]]  # the result of each text that an input became
    stopped: dict[int, str | None]  # the inputs that an earlier network prints nothing for, with any reason


class Lookup:
    """The methods of a `Decoder` for such a file. The `whole` one takes the inputs that are not text."""

    def __init__(self, whole: "Decoder") -> None:
        fst, self._whole = whole.fst, whole
        networks = [fst.without_stack(), *fst.stack]
        earlier, last = networks[:-1], networks[-1]
        self._earlier = [whole._variant(each, tokens="chars", then=(), separator=None) for each in earlier]
        settings = {name: whole.settings[name] for name in ("allow_partial", "boost", "explain")}
        self._last = [whole._variant(each, tokens="chars", **settings) for each in fst.members or [last]]

    def viterbi(self, inputs: Sequence[Input], reasons: bool) -> list[Path]:
        found, stopped = self._answers(
            inputs, lambda decoder, texts: decoder.viterbi(texts, reasons=reasons), reasons
        )
        paths = []
        for index, own in enumerate(found):
            path = min(own, key=_rank) if own else no_path(np.inf, stopped[index])
            if own and self._earlier and path.cost == np.inf and isinstance(inputs[index], str):
                path = no_path(np.inf, _placed(path.reason, len(self._earlier) + 1))
            paths.append(path)
        raise_for_cycles(np.array([path.cost for path in paths]), NEGATIVE_CYCLE, paths)
        return paths

    def reasons(self, inputs: Sequence[Input]) -> list[str | None]:
        paths = despite_cycles(self.viterbi, inputs, True)
        return [path.reason if path.cost == np.inf else None for path in paths]

    def lists(
        self, inputs: Sequence[Input], options: NBestOptions, distinct: bool, n: int
    ) -> list[list[Path]]:
        found = self._answers(
            inputs, lambda decoder, texts: decoder._lists(texts, options, distinct, options.n)
        )
        merged = []
        for lists in found.of_input:
            paths = sorted((path for own in lists for path in own), key=_rank)
            if paths and paths[0].cost == -np.inf:
                paths = paths[:1]
            elif len(lists) > 1:
                paths = [path for path in paths if path.partial == paths[0].partial]
                paths = sorted(one_for_each_text(paths, options.summed), key=_rank) if distinct else paths
            merged.append(paths[:n])
        raise_for_cycles(
            np.array([paths[0].cost if paths else 0 for paths in merged]), NEGATIVE_CYCLE, merged
        )
        return merged

    def totals(self, inputs: Sequence[Input], method: str) -> Array:
        found = self._answers(inputs, lambda decoder, texts: getattr(decoder, method)(texts)).of_input
        return np.array([0.0 - np.logaddexp.reduce(np.negative(own), initial=-np.inf) for own in found])

    def _answers(self, inputs: Sequence[Input], ask: _Ask, reasons: bool = False) -> _Answers:
        """Pass the lines through the earlier networks, and `ask` the last decoders about what those print."""
        answers = _Answers([[] for _ in inputs], {})
        texts: _Texts = [(index, item) for index, item in enumerate(inputs) if isinstance(item, str)]
        others: _Texts = [(index, item) for index, item in enumerate(inputs) if not isinstance(item, str)]
        for number, decoder in enumerate(self._earlier, 1):
            printed = _printed(decoder, texts)
            going_on = {index for index, _ in printed}
            failed = {index: text for index, text in reversed(texts) if index not in going_on}
            causes = decoder.reasons(list(failed.values())) if reasons else [None] * len(failed)
            answers.stopped.update(zip(failed, (_placed(cause, number) for cause in causes), strict=True))
            texts = printed
        for decoder, own in [*((decoder, texts) for decoder in self._last), (self._whole, others)]:
            results = despite_cycles(ask, decoder, [item for _, item in own]) if own else []
            for (index, _), result in zip(own, results, strict=True):
                answers.of_input[index].append(result)
        return answers


def _printed(decoder: "Decoder", texts: _Texts) -> _Texts:
    """Return what a network prints for some texts, each output once for an input."""
    pairs = zip(texts, decoder.outputs([text for _, text in texts]), strict=True)
    return list(dict.fromkeys((index, path.output or "") for (index, _), paths in pairs for path in paths))


def _placed(reason: str | None, network: int) -> str | None:
    return reason and f"{reason} (in network {network} of the stack)"


def _rank(path: Path) -> tuple[bool, bool, float]:
    """Whole paths go before partial ones, and those before none."""
    return path.cost == np.inf, path.partial, path.cost
