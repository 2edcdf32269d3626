"""What was written against an earlier release, or stored by one, keeps working."""

import importlib
import json
import pickle

import pytest

import fstcore
from fstcore.compat import MOVED
from tests.needs import ROOT

STORED = ROOT / "tests/released"


@pytest.mark.parametrize(("module", "names"), json.loads((STORED / "names.json").read_text()).items())
def test_a_released_module_has_its_names(module, names):
    assert all(hasattr(importlib.import_module(module), name) for name in names.split())


def test_a_moved_module_is_an_attribute_and_holds_the_same_classes():
    assert fstcore.registry.backend_class("serial").__name__ == "SerialBackend"
    assert fstcore.batch.Batch is fstcore.backend.Batch


@pytest.mark.parametrize("module", MOVED)
def test_every_moved_module_imports(module):
    assert importlib.import_module(module).__name__ == module


def test_a_renamed_class_has_its_old_name_in_its_old_module():
    from fstcore_cpu.sweep.viterbi import PathFinder

    from fstcore_cpu.dense.viterbi import DenseViterbi

    assert PathFinder is DenseViterbi


def test_a_pickled_machine_opens():
    fst = pickle.loads((STORED / "fst.pickle").read_bytes())
    (path,) = fstcore.Decoder(fst).viterbi(["Un chien, Zoé"])
    assert path.output == "a dog , zoé" and not fst.cost.flags.writeable


def test_renamed_classes_and_members_have_their_old_names():
    from fstcore.backend.solving import Solving
    from fstcore.decoding.steps import Front

    from fstcore.backend import Stream, Wanted
    from fstcore.reference.shortest_distance import LatticeShortestDistance

    assert (Solving, Wanted) == (LatticeShortestDistance, fstcore.backend.NBestOptions)
    assert Stream is fstcore.backend.StreamingSearch
    decoder = fstcore.Decoder(fstcore.Fst.from_arcs([0], [1], [1], [1], [0.0], finals={1: 2.0}), beam=1)
    assert decoder.fst.stop_costs[1] == 2 and isinstance(decoder.encoder.front, Front)
    assert "--beam" in decoder.pruning_hint(certain=False)


ARPA = "\\data\\\nngram 1=4\nngram 2=1\n\\1-grams:\n-99 <s> -0.3\n-1 </s>\n-0.7 a -0.37\n-0.9 b -0.11\n"
ARPA += "\\2-grams:\n-0.21 a b\n\\end\\\n"


def arpa_training(kind, arpa):
    """Return the arguments of `train` for a job that reads an ARPA file."""
    if kind == "graph":
        return fstcore.ctc_graph(arpa, ["<pad>", "|", "a", "b"]), ["a | b", "b"], {}
    model = fstcore.read(arpa, backoff="epsilon")
    return model, ["a b", "b a a"], {"then": [fstcore.read(arpa)]} if kind == "then" else {}


@pytest.mark.parametrize("kind", ["model", "then", "graph"])
def test_a_checkpoint_of_a_job_with_an_arpa_file_resumes(file, kind):
    """Release a719683 wrote each after one iteration."""
    path = file((STORED / f"arpa-{kind}.checkpoint").read_bytes(), "checkpoint")
    with pytest.raises(fstcore.FormatError, match="another model"):
        model, inputs, options = arpa_training(kind, file(ARPA.replace(" b", " bb")))
        fstcore.train(model, inputs, iterations=2, checkpoint=path, **options)
    model, inputs, options = arpa_training(kind, file(ARPA))
    steps = []
    done = fstcore.train(model, inputs, iterations=2, checkpoint=path, on_iteration=steps.append, **options)
    assert len(steps) == 1 and done.log_likelihoods[1] > done.log_likelihoods[0]
