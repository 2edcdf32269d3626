"""What every backend must do. A test skips only for what the backend says that it does not support."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fstcore import BackendError, ConfusionNetwork, Decoder, Emissions, Fst, SymbolTable, compose
from fstcore.backend import ALGORITHMS, Backend
from fstcore.errors import OptionError, despite_cycles
from fstcore.file_order import FileOrder
from fstcore.inputs.encoding import Input
from fstcore.symbols import IDENTITY
from fstcore.testing.enumeration import Reading, lattice_paths, output_of, readings
from fstcore.testing.machines import (
    LABELS,
    from_rows,
    random_lattice,
    random_machine,
    random_strings,
    random_table,
)
from fstcore.testing.reference import Steps, all_paths, as_steps, counts_of, solve, total_of

FIGURE_1 = [(0, 1, 1, 1, 0.48), (0, 2, 1, 2, 0.08), (1, 3, 2, 3, 1), (2, 4, 2, 3, 1)]
FIGURE_1 += [(3, 5, 3, 4, 1), (4, 5, 3, 4, 1)]


def _total(costs: Sequence[float]) -> float:
    return -float(np.logaddexp.reduce(np.negative(costs), initial=-np.inf))


class Conformance:
    backend: ClassVar[str | type[Backend]]
    options: ClassVar[Mapping[str, Any]] = {}
    #: How many random machines each property is tried on.
    seeds: ClassVar[int] = 10
    #: The relative and absolute error allowed in totals and counts.
    tolerance: ClassVar[float] = 1e-9

    def unless_refused(self) -> AbstractContextManager[None]:
        """Pass over a case that `options` rule out, as a forced sweep does one with negative epsilons."""
        return suppress(OptionError) if self.options else nullcontext()

    def decoder(self, fst: Fst, *needs: str, channel: Fst | None = None) -> Decoder:
        supported = Decoder(from_rows([], {0: 0}), self.backend, **self.options).backend.supports
        if missing := {*needs, *(["epsilons"] if fst.num_epsilons else [])} - supported:
            pytest.skip(f"the backend does not support {', '.join(sorted(missing))}")
        return Decoder(fst, self.backend, channel, **self.options)

    def close(self, found: Any, expected: Any, tolerance: float = 0.0) -> None:
        tolerance = max(tolerance, self.tolerance)
        assert_allclose(found, expected, rtol=tolerance, atol=tolerance, equal_nan=False)

    def has_totals(
        self, decoder: Decoder, inputs: Sequence[Input], totals: Any, tolerance: float = 0.0
    ) -> None:
        for name in sorted(decoder.backend.supports & {"forward", "backward"}):
            self.close(despite_cycles(getattr(decoder, name), inputs), totals, tolerance)

    def agrees_with_enumeration(
        self, decoder: Decoder, inputs: Sequence[Input], steps: Sequence[Steps]
    ) -> None:
        fst, supports = decoder.fst, decoder.backend.supports
        walks = [all_paths(fst, each) for each in steps]
        totals = list(map(total_of, walks))
        if "viterbi" in supports:
            paths = decoder.viterbi(inputs)
            self.close([path.cost for path in paths], [each[0].cost if each else np.inf for each in walks])
            assert [tuple(path.arcs) for path in paths] == [each[0].arcs if each else () for each in walks]
        self.has_totals(decoder, inputs, totals)
        if "counts" in supports:
            counts, expected = decoder.expected_counts(inputs), [counts_of(fst, each) for each in walks]
            self.close(counts.costs, totals)
            self.close(counts.arcs, sum(arcs for arcs, _ in expected))
            self.close(counts.finals, sum(finals for _, finals in expected))
        if "nbest" in supports:
            for found, each in zip(decoder.nbest(inputs[:4], 5), walks, strict=False):
                self.close([path.cost for path in found], [walk.cost for walk in each[:5]])
                assert len({tuple(path.arcs) for path in found} & {walk.arcs for walk in each}) == len(found)

    def test_figure_1(self) -> None:
        fst = from_rows([(*arc[:4], -np.log(arc[4])) for arc in FIGURE_1], {5: 0})
        decoder = self.decoder(fst)
        if "viterbi" in decoder.backend.supports:
            (path,) = decoder.viterbi([[1, 2, 3]])
            assert path.olabels == [1, 3, 4]
            self.close(np.exp(-path.cost), 0.48, 1e-6)
        self.has_totals(decoder, [[1, 2, 3]], [-np.log(0.56)], 1e-6)

    @pytest.mark.parametrize("whole", [False, True], ids=["real costs", "ties"])
    @pytest.mark.parametrize("epsilons", [0, 5])
    def test_strings(self, epsilons: int, whole: bool) -> None:
        for seed in range(self.seeds):
            rng = np.random.default_rng(seed)
            fst = random_machine(rng, epsilons=epsilons, whole=whole, lowest=-(seed % 2))
            inputs = [*random_strings(rng, 20, 3 if epsilons else 5), [1, LABELS + 1]]
            with self.unless_refused():
                decoder = self.decoder(fst)
                self.agrees_with_enumeration(decoder, inputs, list(map(as_steps, inputs)))

    @pytest.mark.parametrize("epsilons", [0, 3])
    def test_emissions_and_confusion_networks(self, epsilons: int) -> None:
        for seed in range(self.seeds):
            rng = np.random.default_rng(seed)
            fst = random_machine(rng, arcs=12, epsilons=epsilons, lowest=-(seed % 2))
            frames = [rng.uniform(-2, 2, (length, LABELS)) for length in rng.integers(4, size=6)]
            for costs in frames:
                costs[rng.random(costs.shape) < 0.2] = np.inf
            steps = [[dict(enumerate(row.tolist(), 1)) for row in costs] for costs in frames]
            finite = ([{k: v for k, v in row.items() if v < np.inf} for row in own] for own in steps)
            sparse = list(map(ConfusionNetwork, finite))
            with self.unless_refused():
                decoder = self.decoder(fst, "emissions")
                self.agrees_with_enumeration(decoder, [*map(Emissions, frames), *sparse], steps * 2)

    def test_posteriors_are_the_gradient(self) -> None:
        rng = np.random.default_rng(0)
        decoder = self.decoder(random_machine(rng, arcs=40), "emissions", "counts")
        frames = [rng.normal(size=(length, LABELS)) for length in (4, 1, 6)]
        for costs, posterior in zip(frames, decoder.posteriors(list(map(Emissions, frames))), strict=True):
            self.close(posterior.sum(axis=1), 1)
            nudges = 1e-4 * np.eye(costs.size).reshape(-1, *costs.shape)
            up, down = (decoder.forward([Emissions(costs + sign * n) for n in nudges]) for sign in (1, -1))
            self.close(posterior.ravel(), (up - down) / 2e-4, max(1e-6, 1e4 * self.tolerance))

    @pytest.mark.parametrize("epsilons", [0, 3])
    def test_a_channel_is_its_composition(self, epsilons: int) -> None:
        for seed in range(self.seeds):
            rng = np.random.default_rng(seed)
            fst, table = random_machine(rng, epsilons=epsilons, lowest=-(seed % 2)), random_table(rng)
            inputs = random_strings(rng, 20, 6, labels=4)
            with self.unless_refused():
                decoder = self.decoder(fst, "channel", channel=table)
                self.agrees_with_serial(decoder, Decoder(fst, "serial", table), inputs)
                self.has_totals(decoder, inputs, Decoder(compose(table, fst), "serial").forward(inputs), 1e-5)

    def agrees_with_serial(self, decoder: Decoder, serial: Decoder, inputs: Sequence[Input]) -> None:
        supports = decoder.backend.supports
        if "viterbi" in supports:
            assert decoder.viterbi(inputs) == serial.viterbi(inputs)
        expected = serial.expected_counts(inputs)
        self.has_totals(decoder, inputs, expected.costs)
        if "counts" in supports:
            counts = decoder.expected_counts(inputs)
            for name in ("costs", "arcs", "finals", *["channel"] * (expected.channel is not None)):
                self.close(getattr(counts, name), getattr(expected, name))

    def test_a_tie_that_only_the_cost_of_a_label_makes(self) -> None:
        """0.1 + 0.2 is above 0.3 in float64, but not once 4 is added. So the first arc into state 3 wins."""
        two_ways = [(0, 4, 1, 0, 0), (4, 1, 2, 0, 0), (0, 5, 3, 0, 0), (5, 2, 4, 0, 0)]
        fst = from_rows([*two_ways, (1, 3, 5, 1, 0), (2, 3, 5, 2, 0), (6, 6, 6, 0, 0)], {3: 0})
        frames = np.full((3, 6), np.inf)
        frames[:, 5] = 0  # label 6 is on no path, and keeps the frames from being shifted
        frames[0, [0, 2]], frames[1, [1, 3]], frames[2, 4] = (0.1, 0.3), (0.2, 0), 4
        paths = self.decoder(fst, "viterbi", "emissions").viterbi([Emissions(frames)] * 2)
        assert [path.olabels for path in paths] == [[1], [1]]

    @pytest.mark.parametrize("composed", [False, True])
    def test_long_groups_and_many_labels(self, composed: bool) -> None:
        """A bigram model whose first words have hundreds of arcs, read through a table."""
        rng = np.random.default_rng(1)
        source, word = rng.integers(600, size=4000), np.minimum(rng.zipf(1.3, 4000), 599)
        word[:599] = np.arange(1, 600)
        finals = dict.fromkeys(range(300), 1.0)
        fst = Fst.from_arcs(source, word, word, word, rng.uniform(0, 6, 4000), 0, finals)
        table = random_table(rng, inputs=8, arcs=3000, outputs=599)
        fst, channel = (compose(table, fst), None) if composed else (fst, table)
        decoder = self.decoder(fst, *["channel"] * (not composed), channel=channel)
        inputs = random_strings(rng, 20, 5, labels=8)
        self.agrees_with_serial(decoder, Decoder(fst, "serial", channel), inputs)

    def test_epsilon_cycles(self) -> None:
        kinds = set()
        for seed in range(6 * self.seeds):
            rng = np.random.default_rng(seed)
            fst = random_machine(rng, arcs=10, epsilons=6, cycles=True, lowest=-0.7 * (seed % 2))
            fst = fst if seed % 3 else replace(fst, cost=fst.cost / 8)
            inputs = random_strings(rng, 5, 3)
            decoder, solved = self.decoder(fst, "epsilon cycles"), [solve(fst, as_steps(x)) for x in inputs]
            best, totals, counts = zip(*solved, strict=True)
            self.close([path.cost for path in despite_cycles(decoder.viterbi, inputs)], best)
            self.has_totals(decoder, inputs, totals, 1e-7)
            self.close(despite_cycles(decoder.expected_counts, inputs).arcs, sum(counts), 1e-7)
            kinds |= {(b == -np.inf, t == -np.inf) for b, t in zip(best, totals, strict=True)}
        assert len(kinds) == 3, "the seeds must cover sound, divergent and negative cycles"

    @pytest.mark.parametrize("gap", [100, 300, 800, 1e6])
    def test_a_state_far_behind_can_win(self, gap: float) -> None:
        rows = [(0, 1, 1, 1, 0), (0, 2, 1, 2, gap), (1, 1, 1, 0, 0), (2, 2, 1, 0, gap / 8), (2, 3, 2, 0, 0)]
        fst = from_rows([*rows, (1, 1, 3, 0, 2 * gap), (2, 2, 3, 0, 0)], {1: 0, 2: 0.5, 3: 0})
        inputs = [[1, 2], [1] * 30 + [2], [1] * 30 + [3] * 30, [1, 3], [1, 1], [2]] * 2
        self.agrees_with_enumeration(self.decoder(fst), inputs, list(map(as_steps, inputs)))

    def test_a_long_input_neither_underflows_nor_blurs(self) -> None:
        decoder = self.decoder(from_rows([(0, 0, 1, 1, 50.001), (0, 0, 1, 2, 50)], {0: 0}))
        total = -1500 * np.logaddexp(-50.0, -float(np.float32(50.001)))
        self.has_totals(decoder, [[1] * 1500], [total])
        if "viterbi" in decoder.backend.supports:
            (path,) = decoder.viterbi([[1] * 1500])
            assert (path.cost, set(path.olabels)) == (75000, {2})

    def test_results_do_not_depend_on_the_batch(self) -> None:
        rng = np.random.default_rng(2)
        decoder = self.decoder(random_machine(rng, states=9, arcs=90, whole=True), "viterbi")
        inputs = random_strings(rng, 40, 12)
        assert decoder.viterbi(inputs) == [decoder.viterbi([each])[0] for each in inputs]

    def test_no_path_says_where(self) -> None:
        decoder = self.decoder(from_rows([(0, 1, 1, 1, 0), (1, 2, 2, 2, 0)], {2: 0}))
        inputs = [[1, 1, 2], [1], [1, 2], [2], [1, 9]] * 2
        reasons = decoder.reasons(inputs)
        if "forward" in decoder.backend.supports:
            assert decoder.reasons(inputs, "forward") == reasons
        causes = ["token 2", "final state", None, "token 1", "unknown"] * 2
        for reason, cause in zip(reasons, causes, strict=True):
            assert reason is None if cause is None else cause in str(reason)
        if "viterbi" in decoder.backend.supports:
            assert [path.reason for path in decoder.viterbi(inputs)] == reasons

    def test_nothing_to_do(self) -> None:
        for fst in Fst.empty(), from_rows([], {0: 0.5}), from_rows([(0, 0, 1, 1, 1)], {}):
            decoder = self.decoder(fst)
            assert decoder.reasons([]) == []
            self.has_totals(decoder, [], np.zeros(0))
            if fst.num_states:
                self.agrees_with_enumeration(decoder, [[], [1]], [[], as_steps([1])])
            else:
                assert None not in decoder.reasons([[], [1]])
                self.has_totals(decoder, [[], [1]], [np.inf] * 2)

    def agrees_with_readings(self, decoder: Decoder, given: Any, expected: list[Reading]) -> None:
        costs, by_output = [each.cost for each in expected], dict[tuple[int, ...], list[float]]()
        for cost, output in expected:
            by_output.setdefault(output, []).append(cost)
        self.close(decoder.viterbi([given])[0].cost, min(costs, default=np.inf), 1e-6)
        self.close(decoder.forward([given]), [_total(costs)], 1e-6)
        self.close([path.cost for path in decoder.nbest([given], 7)[0]], costs[:7], 1e-6)
        for (paths,), join, n in (
            (decoder.nbest([given], 3, distinct=True), min, 3),
            (decoder.nbest([given], 2, summed=True), _total, 2),
            (decoder.outputs([given]), min, len(by_output)),
        ):
            of_outputs = [join(by_output[tuple(path.olabels)]) for path in paths]
            self.close([path.cost for path in paths], of_outputs, 1e-6)
            if join is min or len(by_output) <= 40:
                self.close([path.cost for path in paths], sorted(map(join, by_output.values()))[:n], 1e-6)
        for beam in (None, 1.0) if len(costs) < 2000 else ():
            (lattice,), limit = decoder.lattice([given], beam), min(costs, default=0) + (beam or np.inf)
            kept = [(cost, arcs) for cost, arcs in lattice_paths(lattice) if cost <= limit]
            self.close([cost for cost, _ in kept], [cost for cost in costs if cost <= limit], 1e-5)
            within_beam = {output for cost, output in expected if cost <= limit}
            assert {output_of(lattice, arcs) for _, arcs in kept} == within_beam
            assert {arc for _, arcs in kept for arc in arcs} == set(range(lattice.num_arcs))

    @pytest.mark.parametrize("machines", [1, 2, 3])
    def test_lists_lattices_and_cascades(self, machines: int) -> None:
        self.decoder(from_rows([], {0: 0}), "lattices", "cascades", "lattice inputs")
        with_paths = 0
        for seed in range(2 * self.seeds):
            rng = np.random.default_rng(seed)
            arcs, lowest = 14 - 2 * machines, -(seed % 2)
            cascade = [random_machine(rng, 4, arcs, 2, lowest=lowest) for _ in range(machines)]
            decoder = Decoder(cascade[0], self.backend, then=cascade[1:], **self.options)
            frames = rng.normal(size=(1, LABELS))
            strings, lattice = random_strings(rng, 2, 3 if machines == 1 else 2), random_lattice(rng)
            steps: list[Any] = [*map(as_steps, strings), [dict(enumerate(frames[0].tolist(), 1))], lattice]
            for given, each in zip([*strings, Emissions(frames), lattice], steps, strict=True):
                self.agrees_with_readings(decoder, given, expected := readings(each, cascade))
                with_paths += len(expected) > 1
        assert with_paths >= self.seeds

    @pytest.mark.parametrize("channel", [False, True])
    def test_nbest_ties_are_those_of_serial(self, channel: bool) -> None:
        for seed in range(self.seeds):
            rng = np.random.default_rng(seed)
            fst = random_machine(rng, 6, 40, epsilons=4 * (seed % 2), whole=True, lowest=0)
            table = random_table(rng, arcs=4 + 5 * (seed % 3)) if channel else None
            inputs = random_strings(rng, 6, 6)
            decoder, serial = self.decoder(fst, "nbest", channel=table), Decoder(fst, "serial", table)
            for distinct in False, True:
                with self.unless_refused():
                    found, expected = (d.nbest(inputs, 30, distinct) for d in (decoder, serial))
                    for own, its in zip(found, expected, strict=True):
                        assert [path.arcs for path in own] == [path.arcs for path in its]

    def test_openfst_ties_are_those_of_serial(self) -> None:
        self.decoder(from_rows([], {0: 0}), "OpenFst's ties")
        for seed in range(self.seeds):
            rng = np.random.default_rng(seed)
            fst = random_machine(rng, 6, 40, epsilons=6, cycles=seed % 2 == 1, whole=True, lowest=0)
            order = FileOrder(rng.permutation(fst.num_arcs).astype(np.uint8), False)
            fst, inputs = replace(fst, file_order=order), random_strings(rng, 6, 6)
            found = Decoder(fst, self.backend, ties="openfst", **self.options).viterbi(inputs)
            assert found == Decoder(fst, "serial", ties="openfst").viterbi(inputs)

    def test_a_stream_ends_as_one_call_does(self) -> None:
        for seed in range(self.seeds):
            rng = np.random.default_rng(seed)
            decoder = self.decoder(random_machine(rng, 7, 30, 4, cycles=True, lowest=0), "streams")
            frames = rng.normal(size=(seed, LABELS))
            for size in 1, 7:
                stream = decoder.stream()
                for first in range(0, len(frames), size):
                    stream.feed(Emissions(frames[first : first + size]))
                    stream.partial()
                assert stream.finish() == decoder.viterbi([Emissions(frames)])[0]

    def test_tables(self) -> None:
        rng = np.random.default_rng(3)
        fst, labels = random_machine(rng, arcs=30), [1, 3, 2, 2]
        decoder = self.decoder(fst, "tables")
        through = decoder.forward_table(labels) + decoder.backward_table(labels)
        self.close(-np.logaddexp.reduce(-through, axis=1), total_of(all_paths(fst, as_steps(labels))))

    def test_what_is_not_supported_is_refused(self) -> None:
        plain = from_rows([(0, 0, 1, 1, 1)], {0: 0})
        decoder = self.decoder(plain)
        as_listed = replace(plain, file_order=FileOrder.as_listed(plain.source, False))
        attempts: dict[str, Callable[[], object]] = {
            "viterbi": lambda: decoder.viterbi([[1]]),
            "backward": lambda: decoder.backward([[1]]),
            "counts": lambda: decoder.expected_counts([[1]]),
            "nbest": lambda: decoder.nbest([[1]], 2),
            "lattices": lambda: decoder.lattice([[1]], 1.0),
            "streams": decoder.stream,
            "cascades": lambda: Decoder(plain, self.backend, then=[plain], **self.options),
            "lattice inputs": lambda: decoder.reasons([from_rows([(0, 1, 1, 1, 1)], {1: 0})]),
            "failure arcs": lambda: self.decoder(replace(from_rows([(0, 1, 1, 0, 1)], {1: 0}), failure=1)),
            "flag diacritics": lambda: self.decoder(replace(plain, isymbols=SymbolTable({"@P.A.B@": 1}))),
            "identity symbols": lambda: self.decoder(replace(plain, isymbols=SymbolTable({IDENTITY: 1}))),
            "OpenFst's ties": lambda: Decoder(as_listed, self.backend, ties="openfst", **self.options),
            "tables": lambda: decoder.forward_table([1]),
            "emissions": lambda: decoder.reasons([Emissions([[0.0]])]),
            "channel": lambda: self.decoder(plain, channel=plain),
            "epsilons": lambda: Decoder(from_rows([(0, 1, 0, 0, 1)], {1: 0}), self.backend, **self.options),
            "epsilon cycles": lambda: Decoder(
                from_rows([(0, 0, 0, 0, 1)], {0: 0}), self.backend, **self.options
            ),
        }
        assert decoder.backend.supports <= {*ALGORITHMS, *attempts}
        for name, attempt in attempts.items():
            if name in decoder.backend.supports:
                attempt()
            else:
                with pytest.raises(BackendError, match=name.removesuffix(" cycles")):
                    attempt()
