import json
import os
import pty
import subprocess
import sys
import termios

import pytest
from commands import ROOT, output, python

from cbbgpu._bench import record
from cbbgpu._bench.plot import plot
from cbbgpu._bench.table import table
from cbbgpu._cli import main
from cbbgpu.problems._catalogue import CATALOGUE

NO_GPU = {**os.environ, "CUDA_VISIBLE_DEVICES": "", "SOFTGPU_DEVICES": "0"}
SAVED = ROOT / "tests" / "data" / "bench-v1.json"


@pytest.mark.parametrize("problem", CATALOGUE)
@pytest.mark.parametrize("backend", ["numpy", pytest.param("cupy", marks=pytest.mark.gpu)])
def test_solve(capsys, problem, backend, dtype):
    assert main(["solve", problem, "-n", "1e2", "--dtype", dtype, "--backend", backend]) == 0
    printed = capsys.readouterr()
    assert all(words in printed.out for words in ("success: True", dtype, backend))
    assert printed.err == ""


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("solve rosenbrock --backend cupy", "pip install"),
        ("solve rosenbrock --backend tpu", "backend must be"),
        ("solve rosenbrock -n 10 --maxiter 3", "iteration limit"),
        ("solve rosenbrock -n 1.5", "whole number"),
        ("solve rosenbrock -n 1e99", "whole number"),
        ("solve rosenbrock -n 1e12", "are free"),
        ("solve rosenbrock --gtol -1", "gtol must be"),
        ("solve himmelblau", "invalid choice"),
        ("bench --json missing/out.json", "cannot write"),
        ("bench --plot out.doc", ".png, .svg or .pdf"),
        ("bench --backends cupy", "no case could run"),
        ("bench --load missing.json", "missing.json"),
        ("", "required"),
    ],
)
def test_a_failure_is_one_line_and_a_non_zero_exit(arguments, words, tmp_path):
    finished = python("-m", "cbbgpu", *arguments.split(), env=NO_GPU, cwd=tmp_path)
    assert finished.returncode != 0
    assert len(finished.stderr.splitlines()) == 1
    assert words in finished.stderr
    assert not list(tmp_path.iterdir())


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 120))
    subprocess.run([sys.executable, "-m", "cbbgpu", "solve", "pde", "-n", "100"], stderr=theirs, check=True)
    os.close(theirs)
    with open(ours, "rb", buffering=0) as terminal:
        assert b"|g|" in terminal.read(4000)


def test_info_says_what_is_missing():
    printed = output("-m", "cbbgpu", "info", env=NO_GPU)
    assert all(words in printed for words in ("numpy", "fused kernels on", "missing: CuPy", "pip install"))


@pytest.mark.gpu
def test_info_lists_the_devices(capsys, cupy):
    main(["info"])
    assert capsys.readouterr().out.count("compute capability") == cupy.cuda.runtime.getDeviceCount()


def bench(tmp_path, *arguments):
    files = ["--json", str(tmp_path / "out.json"), "--plot", str(tmp_path / "out.png")]
    assert main(["bench", "--repeats", "2", "--dtypes", "float64", *files, *arguments]) == 0
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    return record.load(tmp_path / "out.json")


def test_bench_measures_and_says_what_it_left_out(tmp_path, capsys):
    results = bench(tmp_path, "--problems", "denoise", "-n", "4e4", "1e12", "--backends", "numpy", "cupy:99")
    fused, portable = results.cases
    assert (fused.status, fused.kernels, len(fused.seconds), fused.difference) == ("CONVERGED", "fused", 2, None)
    assert portable.difference < 1e-5
    assert 5 <= fused.peak_bytes / (8 * 40_000) < 5.5
    assert min(fused.objective_seconds, fused.solver_seconds, fused.triads) > 0
    assert {"numpy", "numba"} <= set(results.versions)
    assert len(results.left_out) == 6
    printed = capsys.readouterr().out
    assert "are free" in printed
    assert printed.strip() == table(results)


def test_bench_keeps_to_its_budget(capsys):
    assert main(["bench", "--backends", "numpy", "--budget", "1e-9"]) == 1
    assert "time budget" in capsys.readouterr().out


@pytest.mark.gpu
def test_bench_compares_the_gpu_with_the_cpu(tmp_path, capsys):
    results = bench(tmp_path, "--problems", "denoise", "-n", "100", "2500", "--budget", "1e4")
    on_gpu = [case for case in results.cases if case.backend == "cupy"]
    assert len(on_gpu) == 4
    assert all(case.difference < 1e-5 and case.peak_bytes >= 5 * 8 * case.n for case in on_gpu)
    assert list(results.speed_ups()["denoise", "float64", "cupy"]) == [100, 2500]
    assert results.hardware["gpus"][0]["bytes"] > 0
    assert "Speed-up" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("speed_ups", "expected"),
    [({1: 0.1, 10: 2, 100: 9}, 10), ({1: 2, 10: 0.5, 100: 9}, 100), ({1: 2, 10: 0.9}, None), ({1: 3}, 1)],
)
def test_the_size_from_which_the_gpu_wins(speed_ups, expected):
    assert record.crossover(speed_ups) == expected


def test_version_1_results_open_whole(tmp_path):
    assert main(["bench", "--load", str(SAVED), "--json", str(tmp_path / "copy.json")]) == 0
    assert json.loads((tmp_path / "copy.json").read_text()) == json.loads(SAVED.read_text())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_results_saved_by_an_editor_keep_their_text(tmp_path, encoding):
    name = "Prozessor® $\\oops{$"
    data = json.loads(SAVED.read_text())
    data["hardware"]["cpu"]["name"] = name
    (tmp_path / "edited.json").write_text(json.dumps(data, ensure_ascii=False), encoding)
    figure = plot(record.load(tmp_path / "edited.json"))
    figure.savefig(tmp_path / "plot.png")
    assert figure.get_suptitle() == name


@pytest.mark.parametrize(
    ("change", "words"),
    [({"version": 2}, "version 2, newer"), ({"format": "x"}, "not a result"), ({"cases": [{}]}, "not")],
)
def test_results_that_cannot_be_read(tmp_path, change, words):
    (tmp_path / "bad.json").write_text(json.dumps(json.loads(SAVED.read_text()) | change))
    with pytest.raises(ValueError, match=words):
        record.load(tmp_path / "bad.json")


@pytest.mark.parametrize("method", ["lbfgs", "CG", "prp+"])
def test_both_commands_take_every_family_of_methods(capsys, method):
    assert main(["solve", "pde", "-n", "400", "--method", method]) == 0
    assert main(["bench", "-n", "400", "--backends", "numpy", "--kernels", "portable", "--method", method]) == 0
    printed = capsys.readouterr().out
    assert "CONVERGED" in printed
    assert f"Method: {method.lower()}." in printed
    assert "Left out" not in printed


@pytest.mark.parametrize("backend", ["numpy", pytest.param("cupy", marks=pytest.mark.gpu)])
def test_the_batch_problem_is_measured_saved_and_loaded(tmp_path, backend):
    options = f"--problems batch -n 40 --backends {backend} --kernels fused --dtypes float32 --repeats 1 --budget 999"
    main(["bench", *options.split(), "--json", str(tmp_path / "batch.json")])
    (case,) = record.load(tmp_path / "batch.json").cases
    assert (case.problem, case.status, case.backend) == ("batch", "CONVERGED", backend)
    assert case.fun == pytest.approx(10 * (16 - 4) * 0.05**2 / 2, rel=0.4)  # half a chi-squared for each series
