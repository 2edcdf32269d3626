"""What a report says, given results that are made up for the purpose."""

import base64
import copy
import json
import re
from pathlib import Path

import pytest
from matplotlib.colors import to_hex

from fstcore_bench import workloads
from fstcore_bench.reports.advice import speeds
from fstcore_bench.reports.page import colour
from fstcore_bench.reports.results import read_results
from fstcore_bench.reports.sections import sections
from tests import needs

VERSION_1 = Path(__file__).parent / "version1.json"


def made_up(times, name="mine", arcs=76_000, **facts):
    (run,) = copy.deepcopy(read_results(VERSION_1))
    row = next(row for row in run["rows"] if row["status"] == "ok") | {"workload": name, "task": "Viterbi"}
    run["workloads"] = [{"name": name, "states": 2, "arcs": arcs, "factor_arcs": 9, "fits": [], "own": True}]
    run["rows"] = [
        row | {"side": side, "peer": side in ("OpenFst", "paper serial"), "seconds": seconds} | facts
        for side, seconds in times.items()
    ]
    return run


def table(runs, title):
    return [row for section in sections(runs) if section.title == title for row in section.table[1:]]


def test_advice_has_one_row_and_takes_the_simplest_command_in_a_tie():
    times = {
        "OpenFst": [1.3] * 3,
        "cpu, columns not shared": [0.01] * 3,
        "mpi, inputs, 2 ranks": [0.1, 0.12, 0.14],
        "cpu, 1 thread": [0.125] * 3,
        "scipy": [0.126] * 3,
        "cpu, two factors": [0.129, 0.13, 1.7],
        "serial": [0.5] * 3,
    }
    assert table([made_up(times)], "Which backend to use") == [
        ["mine", "Viterbi", "--backend cpu on the two factors (a tie)", "130 ms", "10.0x OpenFst"]
    ]
    assert ["cpu, two factors", "130 ms ±1% (10.0x)"] in table([made_up(times)], "mine")


@pytest.mark.parametrize(
    ("side", "use"),
    [
        (
            "mpi, inputs, 2 ranks",
            "mpirun -n 2 fstcore ... --backend mpi --split inputs --threads 1 on the composed model",
        ),
        ("cpu, the graph's defaults, 1 thread", "--backend cpu --threads 1 on the composed model"),
        ("fstcore align, 2 threads", "fstcore align --threads 2"),
        ("fstcore decode, native file", "fstcore decode on the native file"),
        ("total_cost", "total_cost"),
    ],
)
def test_a_clear_winner_is_advised_however_long_its_command(side, use):
    (row,) = table([made_up({"cpu": [2], side: [1]})], "Which backend to use")
    assert row[2] == use


def test_speed_is_against_the_best_peer_and_not_the_first():
    won = made_up({"paper serial": [8], "OpenFst": [3], "cpu": [1]}, "won")
    lost = made_up({"paper serial": [8], "OpenFst": [1], "cpu": [2]}, "lost")
    assert table([won], "Which backend to use")[0][-1] == "3.0x OpenFst"
    no_peer, no_path = made_up({"cpu": [1]}), made_up({"OpenFst": [9], "cpu": [1]}, inputs=3, no_path=3)
    assert speeds([lost, no_peer, no_path, won], list("abcd")) == [
        ("won: Viterbi (d)", 3, "3.0x OpenFst", False),
        ("lost: Viterbi (a)", 0.5, "0.5x OpenFst", False),
    ]


def test_the_page_opens_with_one_chart_of_every_job(cli):
    recorded = needs.ROOT / "benchmarks/results/epyc-2-cores.json"
    assert cli("compare", "--merge", recorded, "-o", "out").code == 0
    opening = Path("out/report.html").read_text("utf-8").partition("Measured on")[0]
    (chart,) = re.findall(r'base64,([^"]+)', opening)
    drawn = base64.b64decode(chart).decode()
    rows = table(read_results(recorded), "Which backend to use")
    assert len({(row[0], row[1]) for row in rows}) == len(rows) > 50 and "<table" not in opening
    for workload, work, *_, speed in rows:
        assert (f"<!-- {workload}: {work} -->" in drawn) == (speed != "no peer ran")


def test_no_advice_without_a_path_and_no_ratio_without_a_peer():
    assert table([made_up({"cpu": [1]})], "Which backend to use")[0][-1] == "no peer ran"
    (row,) = table([made_up({"cpu": [1], "serial": [2]}, inputs=3, no_path=3)], "Which backend to use")
    assert "no input has a path" in row[2]
    assert any(
        "3 inputs, 2 with no path" in each.note
        for each in sections([made_up({"cpu": [1]}, inputs=3, no_path=2)])
    )


def test_side_by_side_keeps_models_baselines_and_runs_apart():
    usual = {"OpenFst": [2], "cpu": [1]}
    runs = [
        made_up(usual),
        made_up(usual),
        made_up(usual, arcs=5),
        made_up({"paper serial": [2], "cpu": [1]}),
    ]
    report = sections(runs)
    assert [sum("cpu" in cell for cell in row[3:]) for row in report[0].table[1:]] == [2, 1, 1]
    assert len(set(report[0].table[0])) == 7
    assert len({each.title for each in report if each.title.startswith("Measured on")}) == 4


@pytest.mark.parametrize("name", ["my-1k", "europarl-1k"])
def test_a_users_model_is_not_the_papers(name):
    assert not any("Table" in each.title for each in sections([made_up({"cpu": [1]}, name, 443_527)]))


def test_no_cell_is_blank_and_no_colour_is_shared():
    runs = [*read_results(needs.ROOT / "benchmarks/results/epyc-2-cores.json"), made_up({"cpu": [1]})]
    cells = [cell for each in sections(runs) for row in each.table[1:] for cell in row]
    assert all(cells) and not any("e+0" in cell for cell in cells)
    assert len({to_hex(colour(number)) for number in range(60)}) == 60


def test_merging_a_file_twice_changes_nothing(cli):
    assert cli("compare", "--merge", VERSION_1, "--merge", VERSION_1, "-o", "out").code == 0
    assert read_results("out/results.json") == json.loads(VERSION_1.read_text())["runs"]


def test_a_run_that_timed_nothing_fails(cli, monkeypatch):
    monkeypatch.delenv("FSTCORE_DATA", raising=False)
    done = cli("compare", "--workload", "tagging", "-o", "out")
    assert done.code == 1 and "nothing was timed" in done.err and "FSTCORE_DATA" in done.out


def test_the_cache_follows_the_data_and_takes_the_standard_release(file, tmp_path, monkeypatch):
    monkeypatch.setenv("FSTCORE_DATA", str(tmp_path)), monkeypatch.setenv("FSTCORE_CACHE", str(tmp_path))
    states = []
    for french, english in ("le chat\n\n", "the cat\nno\n"), ("le\rchat noir\n", "the black cat\n"):
        file(french, "europarl-v7.fr-en.fr"), file(english, "europarl-v7.fr-en.en")
        states.append(workloads.workload("europarl-1k").facts["states"])
    assert states == [3, 4]
