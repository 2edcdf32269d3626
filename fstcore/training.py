"""Training weights by expectation-maximisation."""

import hashlib
import logging
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fstcore.arrays import Array, owners
from fstcore.decoding.decoder import Decoder
from fstcore.decoding.results import Counts
from fstcore.errors import FormatError, FstError
from fstcore.factored import plain
from fstcore.formats import AnyFst, as_fst, load
from fstcore.formats.files import FilePath
from fstcore.formats.native import MAGIC, read_native, version_of, write_native
from fstcore.fst import ARRAY_TYPES, Fst
from fstcore.inputs.emissions import ConfusionNetwork, Emissions
from fstcore.inputs.encoding import Input
from fstcore.progress import progress_bar

UPDATES = ("model", "channel", "both")
NORMALIZATIONS = ("state", "label")

log = logging.getLogger("fstcore")


@dataclass(frozen=True, eq=False)
class Training:
    """The state of training after some iterations."""

    fst: Fst  # with its channel, if it has one
    log_likelihoods: list[float]  # of the weights that each iteration started from
    skipped: list[int]  # the inputs that had no path in the last iteration
    converged: bool = False


def train(
    fst: AnyFst,
    inputs: Iterable[Input],
    channel: AnyFst | None = None,
    *,
    update: str | None = None,
    normalize: str = "state",
    keep_finals: bool = False,
    smoothing: float = 0.0,
    iterations: int = 10,
    tolerance: float = 0.0,
    checkpoint: FilePath | None = None,
    progress: bool = False,
    on_iteration: Callable[[Training], object] | None = None,
    **options: Any,
) -> Training:
    """Fit weights to the inputs by EM, and return the last state. Further keywords go to `Decoder`.

    Parameters
    ----------
    update : "model", "channel" or "both"; by default all that there is. A channel sums to 1 for each label.
    normalize : "state" makes a state's arcs and final weight sum to 1, and "label" its arcs of each label.
    keep_finals : whether final weights stay as they are, and out of that sum.
    smoothing : a number that is added to each count.
    iterations, tolerance : stop after so many, or when the log-likelihood moves by less than this.
    checkpoint : a file that is written after each iteration, and resumed from.
    on_iteration : called with each new state.
    """
    fst = as_fst(fst)
    fst = fst if channel is None else replace(fst, channel=as_fst(channel))
    update = update or ("model" if fst.channel is None else "both")
    _check_settings(fst, update, normalize, smoothing, iterations, tolerance)
    items: Any = inputs if isinstance(inputs, str | Emissions | ConfusionNetwork) else list(inputs)
    if "failure arcs" in fst.special:
        raise FstError("weights cannot be trained across failure arcs; read them as epsilons to train")
    fst = plain(fst)
    decoder = Decoder(fst, **options)
    decoder.require("counts")
    team, state, identity = decoder.backend.team, Training(fst, [], []), ""
    if checkpoint is not None:
        reading = [options.get(name) for name in ("tokens", "unknown")]
        reading += [_identify(each, (), []) for each in decoder.then]
        identity = _identify(fst, items, [update, normalize, keep_finals, float(smoothing), *reading])
        with team.together():
            saved = _resume(checkpoint, identity, [fst, *decoder.then]) if team.rank == 0 else None
        state = team.broadcast(saved) or state

    left = 0 if _has_converged(state.log_likelihoods, tolerance) else iterations - len(state.log_likelihoods)
    with progress_bar("training", left, "iteration", progress and team.rank == 0) as advance:
        for _ in range(left):
            decoder = decoder if decoder.fst is state.fst else Decoder(state.fst, **options)
            counts = decoder.expected_counts(items)
            found = counts.costs < np.inf
            if not found.any():
                why = f"; for the first, {decoder.reasons(items[:1])[0]}" if items else ""
                cause = f"none of the {len(items)} inputs has a path, so there is nothing to learn{why}"
                raise FstError(cause)
            history = [*state.log_likelihoods, 0.0 - float(counts.costs[found].sum())]
            trained = _maximize(state.fst, counts, update, normalize, keep_finals, smoothing)
            skipped = np.flatnonzero(~found).tolist()
            state = Training(trained, history, skipped, _has_converged(history, tolerance))
            if checkpoint is not None:
                with team.together():
                    if team.rank == 0:
                        notes = {"identity": identity, "log_likelihoods": history, "skipped": state.skipped}
                        write_native(trained, checkpoint, {"training": notes})
            if on_iteration is not None:
                on_iteration(state)
            advance(1)
            if state.converged:
                break
    return replace(state, converged=_has_converged(state.log_likelihoods, tolerance))


def _check_settings(
    fst: Fst, update: str, normalize: str, smoothing: float, iterations: int, tolerance: float
) -> None:
    if update not in UPDATES:
        raise FstError(f"update={update!r} is not one of {', '.join(UPDATES)}")
    if update != "model" and fst.channel is None:
        raise FstError(f"cannot update {update!r}: the model has no channel")
    if normalize not in NORMALIZATIONS:
        raise FstError(f"normalize={normalize!r} is not one of {', '.join(NORMALIZATIONS)}")
    for name, value in ("smoothing", smoothing), ("tolerance", tolerance):
        if not 0 <= value < np.inf:
            raise FstError(f"{name}={value!r} is not a number of 0 or more")
    if not isinstance(iterations, int | np.integer) or iterations < 1:
        raise FstError(f"iterations={iterations!r} is not a positive whole number")


def _has_converged(history: list[float], tolerance: float) -> bool:
    return len(history) > 1 and abs(history[-1] - history[-2]) < tolerance


def _maximize(
    fst: Fst, counts: Counts, update: str, normalize: str, keep_finals: bool, smoothing: float
) -> Fst:
    channel = fst.channel
    if update != "model":
        assert channel is not None and counts.channel is not None
        group = np.unique(channel.olabel, return_inverse=True)[1]
        channel = replace(channel, cost=_normalized(counts.channel, group, channel.cost, smoothing))
    cost, final_costs = fst.cost, fst.final_costs
    if update != "channel" and normalize == "label":
        group = np.unique((owners(fst.offsets) << 32) | fst.source, return_inverse=True)[1]
        cost = _normalized(counts.arcs, group, cost, smoothing)
    elif update != "channel" and keep_finals:
        cost = _normalized(counts.arcs, fst.source, cost, smoothing)
    elif update != "channel":
        pairs = (counts.arcs, counts.finals), (fst.source, fst.final_states), (cost, final_costs)
        joined, group, old = map(np.concatenate, pairs)
        cost, final_costs = np.split(_normalized(joined, group, old, smoothing), [fst.num_arcs])
    return replace(fst, cost=cost, final_costs=final_costs, channel=channel)


def _normalized(counts: Array, group: Array, old: Array, smoothing: float) -> Array:
    """Return costs that sum to 1 in each group. An unused group stays as it was, as does a cost of inf."""
    counts = np.where(old < np.inf, counts + smoothing, 0.0)
    totals = np.bincount(group, counts)[group]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(totals > 0, np.log(totals) - np.log(counts), old).astype(np.float32)


def _identify(fst: Fst, inputs: Iterable[Input], settings: list[object]) -> str:
    """Digest all that an iteration depends on. Checkpoints store this, so it must never change."""
    digest = hashlib.sha256(repr(settings).encode())
    for machine in (fst, fst.channel):
        for name in () if machine is None else ARRAY_TYPES:
            digest.update(getattr(machine, name).data)
    for item in inputs:
        if isinstance(item, Fst):
            digest.update(_identify(item, (), [item.start, dict(item.osymbols or {})]).encode())
            continue
        if isinstance(item, Emissions | ConfusionNetwork):
            digest.update(item.costs.tobytes())
        shown: Any = [] if isinstance(item, Emissions) else getattr(item, "tokens", item)
        digest.update(f"{len(item)} {shown if isinstance(shown, str) else list(map(str, shown))!a}".encode())
    return digest.hexdigest()


def _may_be_made_anew(saved: Fst, machines: list[Fst]) -> bool:
    """Tell whether an old checkpoint may be of these machines, though its digest is not theirs.

    Since native format 4, an ARPA file gives other labels and roundings, and so does its speech graph.
    """
    model = machines[0]
    if model.speech.max_active is not None:  # only a graph of format 4 records that
        words = set(model.osymbols or ())
        return saved.speech.fillers == model.speech.fillers and words.issuperset(saved.osymbols or ())
    is_alike = (saved.num_states, saved.num_arcs) == (model.num_states, model.num_arcs)
    return is_alike and saved.isymbols == model.isymbols and any(fst.text.ascii_spaces for fst in machines)


def _resume(path: FilePath, identity: str, machines: list[Fst]) -> Training | None:
    if not os.path.exists(path):
        return None
    data = load(path)
    fst, notes = read_native(data, path) if data[: len(MAGIC)] == MAGIC else (None, {})
    if fst is None or "training" not in notes:
        raise FormatError(path, "this file is no checkpoint, and would be overwritten; name another")
    if notes["training"]["identity"] != identity:
        if not (version_of(data) < 4 and _may_be_made_anew(fst, machines)):
            cause = "this checkpoint is of another model, other inputs or other settings"
            raise FormatError(path, f"{cause}; remove it or name another")
        log.warning(
            f"{path}: an earlier release made other arcs of ARPA files, so this checkpoint cannot be "
            "checked against the inputs and settings; if it is of other ones, remove it"
        )
    history = notes["training"]["log_likelihoods"]
    log.info(f"resuming after iteration {len(history)}")
    return Training(fst, history, notes["training"]["skipped"])
