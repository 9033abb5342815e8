"""`benchmarks.card` tells the truth about a part that goes wrong. `.ci/run` runs the whole command."""

import json
import os
import sys
import time

import numpy as np
import pytest
from commands import ROOT, python

import cbbgpu
from benchmarks.card import __main__ as command
from benchmarks.card import part, peers, processes, record
from cbbgpu._backends import choose_backend


def card(folder, *options, **environment):
    return python("-m", "benchmarks.card", folder, "--quick", *options, cwd=ROOT, env=os.environ | environment)


def test_it_fails_if_cupy_cannot_start(tmp_path):
    (tmp_path / "cupy.py").write_text("raise ImportError('no driver')")
    finished = card(tmp_path / "out", PYTHONPATH=str(tmp_path))
    assert (finished.returncode, "no driver" in finished.stderr, (tmp_path / "out").exists()) == (1, True, False)


@pytest.mark.parametrize(
    ("ending", "outcome"),
    [
        ("pass", "passed"),
        ("report.add('second', right=False)", "wrong"),
        ("os.kill(os.getpid(), 9)", "crashed"),
        ("time.sleep(600)", "cut off"),
    ],
)
def test_what_a_part_has_found_outlives_it(ending, outcome, monkeypatch, tmp_path):
    (tmp_path / "trial").mkdir()
    (tmp_path / "trial" / "part.py").write_text(
        "import os, pathlib, sys, time\n"
        "from benchmarks.card.part import Report, Setting\n"
        "report = Report(Setting('.', True, 1), pathlib.Path(sys.argv[2]))\n"
        f"report.add('first', right=True)\n{ending}"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(command, "__package__", "trial")
    found = command.run_part("any", part.Setting(".", True, 5 if outcome == "cut off" else 100))
    assert (found["outcome"], found["findings"][0]) == (outcome, {"name": "first", "right": True})


def test_a_part_that_is_cut_off_takes_its_programs_with_it(tmp_path):
    child = f"import time; time.sleep(2); open({str(tmp_path / 'late')!r}, 'w')"
    parent = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {child!r}])"
    assert processes.wait(processes.start([sys.executable, "-c", parent], is_a_group=True), 1) is None
    time.sleep(2)
    assert not (tmp_path / "late").exists()


def test_an_error_is_a_wrong_answer_and_a_small_card_is_not(tmp_path):
    report = part.Report(part.Setting(".", True, 1), tmp_path / "log")
    for error in (ValueError("bad"), MemoryError("full")):
        with report.attempt("work"):
            raise error
    assert processes.read_lines(tmp_path / "log") == [
        {"name": "work", "right": False, "error": "ValueError: bad"},
        {"name": "work", "not_run": "full"},
    ]


def test_a_record_names_no_folder_of_its_machine(tmp_path):
    record.save({"error": f"{ROOT}/tests/a.py, {np.__file__}"}, tmp_path / "card.json")
    assert (tmp_path / "card.json").read_text().count('"<checkout>/tests/a.py, ') == 1
    assert sys.prefix + "/" not in (tmp_path / "card.json").read_text()


@pytest.mark.parametrize("is_right", [True, False])
def test_torch_is_timed_and_judged_on_views_of_our_arrays(is_right):
    problem = cbbgpu.problems.rosenbrock(10)

    def fill(x, out):
        return problem.inplace(x, out) * (1 if is_right else -1)

    found = peers.measure(peers.by_torch, choose_backend("numpy", None), fill, problem.x0, 1e-5)
    assert found.is_solved == is_right
    assert 0 < found.own_seconds * (found.evaluations - 1) < found.seconds


@pytest.mark.gpu
def test_parts_run_alone_and_join_one_record(tmp_path):
    assert card(tmp_path, "--parts", "peers", "--commit", "abc").returncode == 0
    assert card(tmp_path, "--parts", "main_job", "--patience", "1e-6").returncode == 1
    text = (tmp_path / "card.json").read_text()
    saved = json.loads(text)
    assert {name: each["outcome"] for name, each in saved["parts"].items()} == {
        "peers": "passed",
        "main_job": "cut off",
    }
    assert saved["emulated"] == ("softgpu" in sys.modules) == ("seconds" not in text)

    other = text.replace(saved["source"], "other")
    (tmp_path / "card.json").write_text(other)
    refused = card(tmp_path)
    assert (refused.returncode, "another 'source'" in refused.stderr) == (1, True)
    assert (tmp_path / "card.json").read_text() == other
