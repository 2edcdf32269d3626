"""A cascade as the search reads it: the states and arcs of all its machines, end to end."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, starts_of
from fstcore.backend import Cascade
from fstcore.backend.cascade import Stage
from fstcore.ngrams.language_model import LanguageModel
from fstcore.ngrams.model import NGramModel
from fstcore_cpu.token_passing.index import arcs_by_source, look_ahead_bits

PLAIN, FAILURE, SET, REQUIRE, DISALLOW, DISALLOW_COMPATIBLE, UNIFY = range(7)
#: What an arc that reads nothing does. A feature is some bits of one word of a node's key: 0 if it is not
#: set, twice the number of its value if it is, and one more if it is set against that value.
RULE = np.dtype([("kind", "i4"), ("word", "i4"), ("shift", "i8"), ("mask", "i8"), ("value", "i8")])
#: `model` is an n-gram model's number among the `Models`, or -1. `history` is its word of a key.
#: The symbols first_other:last_other are `Stage.others`.
_FIELDS = "first_slot", "identity", "unknown", "model", "history", "first_other", "last_other"
MACHINE = np.dtype([(name, "i4") for name in _FIELDS])
Models = tuple[NGramModel, ...]


class Machines(NamedTuple):
    """A cascade as arrays. `states`, `arcs` and `ahead` are as in the `ArcIndex` of token passing."""

    about: Array
    states: Array
    arcs: Array
    ahead: Array
    final_cost_of: Array
    writes: Array  # of each arc, by its number
    rules: Array  # of each machine's slots
    slot_of: Array
    word_of_slot: Array  # for the slots of n-gram models
    graph_labels: Array  # what a speech graph writes, if a machine follows it
    arc_offset: int  # is added to an arc's number in a link, so that a speech graph's moves come first
    # The start's key: a word for each machine, the features, the histories, and a speech graph's state.
    first_key: Array


def language_models(cascade: Cascade) -> dict[int, LanguageModel]:
    """Return the n-gram models, by their places in the row."""
    return {
        k: fst.attached for k, fst in enumerate(cascade.machines) if isinstance(fst.attached, LanguageModel)
    }


def build_machines(cascade: Cascade) -> Machines:
    stages = cascade.stages
    about, parts, first_state, first_number, first_arc = np.zeros(len(stages), MACHINE), [], 0, 0, 0
    about["first_slot"] = starts_of([len(stage.fst.labels) for stage in stages])[:-1]
    first_key = []
    for k, stage in enumerate(stages):
        fst = stage.fst
        states, arcs = arcs_by_source(fst, False, stage.reads_nothing, len(fst.labels))
        ahead = look_ahead_bits(states, arcs, fst.final_cost_of)
        first_key.append((first_state + fst.start) << 32)
        about["identity"][k], about["unknown"][k] = stage.outside_slots
        about["first_other"][k], about["last_other"][k] = stage.others.start, stage.others.stop
        if k:
            states["first"], states["reading"] = states["first"] + first_arc, states["reading"] + first_arc
            arcs["target"], arcs["number"] = arcs["target"] + first_state, arcs["number"] + first_number
        own_states = states if stage is stages[-1] else states[:-1]
        parts.append((own_states, arcs, ahead, fst.final_cost_of, stage.writes))
        first_state = first_state + fst.num_states
        first_number = first_number + fst.num_arcs
        first_arc = first_arc + len(arcs)
    columns = zip(*parts, strict=True)
    joined = (np.concatenate(part, axis=-1) if len(part) > 1 else part[0] for part in columns)
    rules, words = _rules(stages)
    first_key += [0] * (words - len(stages))
    models, about["model"] = language_models(cascade), -1
    word_of_slot = np.zeros(len(rules) if models else 0, np.uint32)
    for number, (k, model) in enumerate(models.items()):
        about["model"][k], about["history"][k] = number, len(first_key)
        word_of_slot[about["first_slot"][k] :][: len(model.word_of_slot)] = model.word_of_slot
        first_key.append(model.ngrams.start)
    graph = cascade.graph
    graph_labels = graph.written_labels if graph and stages[1:] else np.zeros(0, np.uint32)
    arrays = about, *joined, rules, cascade.slot_of(), word_of_slot, graph_labels
    first_key += [0, 0] if graph else []
    return Machines._make(
        [*map(frozen, arrays), graph.num_moves if graph else 0, frozen(first_key, np.int64)]
    )


def _rules(stages: list[Stage]) -> tuple[Array, int]:
    """Return `Machines.rules`, and how many words a key needs."""
    parts, word, used = [], len(stages) - 1, 63
    for stage in stages:
        rules = np.zeros(len(stage.fst.labels), RULE)
        if stage.failure_slot >= 0:
            rules["kind"][stage.failure_slot] = FAILURE
        disallow = DISALLOW_COMPATIBLE if stage.fst.flag_rules == "foma" else DISALLOW
        kinds = {"P": SET, "N": SET, "C": SET, "R": REQUIRE, "D": disallow, "U": UNIFY}
        for feature in dict.fromkeys(flag.feature for flag in stage.flags.values()):
            flags = {slot: flag for slot, flag in stage.flags.items() if flag.feature == feature}
            values = list(dict.fromkeys(flag.value for flag in flags.values()))
            bits = (2 * len(values) + 1).bit_length()
            word, used = (word + 1, 0) if used + bits > 63 else (word, used)
            for slot, flag in flags.items():
                value = 2 * (values.index(flag.value) + 1) + (flag.operator == "N")
                value = 0 if flag.operator == "C" or (flag.value is None and flag.operator in "RD") else value
                rules[slot] = kinds[flag.operator], word, used, (1 << bits) - 1, value
            used += bits
        parts.append(rules)
    return np.concatenate(parts), word + 1
