"""`fstcore compare` and its reports. Nothing here asserts on a time."""

import base64
import json
import os
import re
import sys
from pathlib import Path

import pytest

from fstcore import FormatError, build, read
from fstcore_bench import plans, workloads
from fstcore_bench.plans import Task, backend
from fstcore_bench.reports.published import MODELS
from fstcore_bench.reports.results import contests, read_results
from fstcore_bench.synthetic import parallel_text
from fstcore_bench.timing import measure
from tests import needs

MODEL, LINES = "0 0 a x 1\n0 0 a y 2\n0 0 b y 3\n0\n", ["a b", "b", "c"]
VERSION_1 = Path(__file__).parent / "version1.json"
PLUG_INS = """
import os, time
from fstcore_serial import SerialBackend

class Wrong(SerialBackend):
    def viterbi(self, batch):
        paths = super().viterbi(batch)
        paths.arcs[0][0] = 1
        return paths

class Crashing(SerialBackend):
    def viterbi(self, batch):
        os._exit(7)

class Hanging(SerialBackend):
    def viterbi(self, batch):
        time.sleep(1000)
"""
# It has Carmel's command line and output, and knows the answers for MODEL and LINES.
CARMEL = f"""#!{sys.executable}
import sys
assert sys.argv[1:3] == ["-sbOEk", "1"] and '"1"' in open(sys.argv[3]).read()
for line in sys.stdin:
    print({{'"1" "2"': '"1" "2" e^-4', '"2"': '"2" 0.049787'}}.get(line.strip(), "0"))
"""


@pytest.fixture
def plug_ins(tmp_path, file, monkeypatch):
    """Install backends as a third party would, for the processes that the test starts."""
    (tmp_path / "faulty-1.dist-info").mkdir()
    file("Name: faulty\nVersion: 1\n", "faulty-1.dist-info/METADATA")
    points = "".join(f"{name.lower()} = faulty:{name}\n" for name in ("Wrong", "Crashing", "Hanging"))
    file(f"[fstcore.backends]\n{points}", "faulty-1.dist-info/entry_points.txt")
    file(PLUG_INS, "faulty.py")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(plans, "backend_names", lambda: ["wrong", "crashing", "serial"])
    monkeypatch.setattr("fstcore_bench.command.backend_class", lambda name: None)


def test_a_wrong_backend_is_flagged_and_not_ranked_and_the_rest_go_on(
    cli, file, plug_ins, tmp_path, monkeypatch
):
    needs.module("pynini")
    file(CARMEL, "carmel").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    name, flags = "<img src=x>|$m$.txt", ("--backend", "wrong", "--backend", "crashing", "--repeats", 2)
    done = cli("compare", file(MODEL, name), file("\n".join(LINES), "in"), "-o", "out", "--quick", *flags)
    viterbi, forward = contests(*read_results("out/results.json"))
    rows = {row["side"]: row for row in viterbi.rows}
    assert (done.code, rows["wrong"]["status"], rows["crashing"]["status"]) == (1, "wrong", "failed")
    assert "5, not the 4 given by serial" in rows["wrong"]["detail"] and "seconds" not in rows["wrong"]
    assert set(viterbi.timings) == {"paper serial", "OpenFst", "Carmel", "serial"}
    assert {"wrong", "crashing"} <= set(forward.timings) and len(rows["serial"]["seconds"]) == 2
    page, markdown = (Path(f"out/report.{kind}").read_text() for kind in ("html", "md"))
    assert all("WRONG ANSWER" in text for text in (done.out, page, markdown))
    assert "<img src=x" not in page and "&lt;img src=x&gt;" in page and r"\<img src=x\>\|" in markdown
    assert cli("compare", "--merge", VERSION_1, "-o", "out").is_refusal("earlier results")


def test_a_time_out_gets_a_row_and_no_side_is_timed_unchecked(file, plug_ins, tmp_path):
    workload = workloads.save(tmp_path, "own", read(file(MODEL)), LINES)
    plan = {Task("Viterbi", "viterbi"): [backend("hanging"), backend("wrong")]}
    (rows,) = measure(workload, plan, 1, timeout=12)
    assert [row["status"] for row in rows] == ["timed out", "unchecked"]


def test_stored_results_merge_into_one_page_that_needs_no_network(cli, file):
    other = file(VERSION_1.read_text().replace("AMD EPYC", "Another processor"), "other.json")
    assert cli("compare", "--merge", VERSION_1, "--merge", other, "-o", "out").code == 0
    assert read_results("out/results.json")[0] == json.loads(VERSION_1.read_text())["runs"][0]
    page = Path("out/report.html").read_text()
    assert all(
        words in page for words in ("side by side", "Another processor", "Table 2", "Table 3", "Table 4")
    )
    measured, published = page.split("Published, not measured here")
    assert "parallel, K40" in published and "parallel, K40" not in measured
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert all(link.startswith("data:") for link in links) and "<script" not in page
    assert b"<svg" in base64.b64decode(links[-1].partition(",")[2])


def test_the_recorded_results_open():
    (run,) = read_results(needs.ROOT / "benchmarks/results/epyc-2-cores.json")
    assert {row["status"] for row in run["rows"]} == {"ok", "skipped"}
    timed = {row["workload"] for row in run["rows"] if row["status"] == "ok"}
    assert timed >= set(workloads.JOBS)
    assert all(row["status"] == "ok" for row in run["rows"] if row["workload"] in workloads.JOBS)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "upgrade"),
        ('"seconds"', '"times"', r'rows\[0\].*"seconds"'),
        ("{", "", "not JSON"),
    ],
)
def test_bad_results_are_refused(file, old, new, message):
    with pytest.raises(FormatError, match=message):
        read_results(file(VERSION_1.read_text().replace(old, new, 1)))


def test_the_synthetic_workload_has_the_papers_size(monkeypatch):
    lines, states, arcs = MODELS["1k"]
    text = parallel_text(lines, states - 1)
    composed = workloads.flattened(build(*text, arcs=arcs))
    assert text == parallel_text(lines, states - 1)
    assert (composed.num_states, composed.num_arcs) == pytest.approx((states, arcs), rel=0.03)
    monkeypatch.delenv("FSTCORE_DATA", raising=False)
    assert workloads.paper_names()[0] == "synthetic-1k"
