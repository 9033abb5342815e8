import json
import os
import pty
import subprocess
import sys
import termios
from dataclasses import replace
from xml.etree import ElementTree

import pytest
from commands import ROOT, output, python

from cbbgpu._bench import record, sweep, timing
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
        ("solve pde --grid --method cg", "cannot serve method 'cg'"),
        ("bench --grid --method cg", "cannot serve"),
        ("bench --grid --problems batch", "cannot serve"),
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
    pytest.importorskip("matplotlib", reason="needs matplotlib")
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


def test_both_commands_take_a_grid(capsys, tmp_path):
    counts = []
    for more in ([], ["--grid"]):
        assert main(["solve", "pde", "-n", "4e3", "--method", "lbfgs", "--g", "1e-8", *more]) == 0
        counts.append(int(capsys.readouterr().out.split("nfev:")[1].split()[0]))
        options = f"--problems pde -n 4e3 --method lbfgs --backends numpy --kernels portable --json {tmp_path / 'out'}"
        assert main(["bench", *options.split(), "--repeats", "1", *more]) == 0
        results = record.load(tmp_path / "out")
        counts.append(results.cases[0].evaluations)
        capsys.readouterr()
    assert results.method == "lbfgs with Grid"
    assert all(grid < plain / 2 for plain, grid in zip(counts[:2], counts[2:], strict=True))


@pytest.mark.parametrize("backend", ["numpy", pytest.param("cupy", marks=pytest.mark.gpu)])
def test_the_batch_problem_is_measured_saved_and_loaded(tmp_path, backend):
    options = f"--problems batch -n 40 --backends {backend} --kernels fused --dtypes float32 --repeats 1 --budget 999"
    main(["bench", *options.split(), "--json", str(tmp_path / "batch.json")])
    (case,) = record.load(tmp_path / "batch.json").cases
    assert (case.problem, case.status, case.backend) == ("batch", "CONVERGED", backend)
    assert case.fun == pytest.approx(10 * (16 - 4) * 0.05**2 / 2, rel=0.4)  # half a chi-squared for each series


SMALL = ["bench", "--problems", "rosenbrock", "--dtypes", "float64", "--repeats", "1", "--backends", "numpy"]


@pytest.mark.gpu
@pytest.mark.parametrize("method", ["acbb", "lbfgs"])
def test_no_timed_solve_meets_a_kernel_for_the_first_time(method, tmp_path):
    code = f"""
from cbbgpu._bench import timing
from cbbgpu._cli import main
from cbbgpu._kernels.cuda.launch import _kernel
timed, measure = timing.Trial._timed, timing.Trial.measure
def checked(trial, work):
    before = _kernel.cache_info().misses
    outcome = timed(trial, work)
    print("new kernels:", _kernel.cache_info().misses - before)
    timing.Trial._timed = timed
    return outcome
def measure_and_check(*args):
    timing.Trial._timed = checked
    return measure(*args)
timing.Trial.measure = measure_and_check
main("bench --problems denoise -n 100 --dtypes float32 --backends cupy --kernels fused --budget 1e4".split()
     + ["--method", {method!r}])
"""
    assert "new kernels: 0" in output("-c", code, cwd=tmp_path)


class Clocked(sweep._Runner):
    """Runs nothing, on a clock of its own. A CPU case takes n seconds, and a GPU case 1."""

    def __init__(self, plan):
        self._plan, self.left, self.backends = plan, plan.budget, dict.fromkeys(plan.backends)

    def is_on_a_gpu(self, key):
        return key.backend == "cupy"

    def _foreseen_seconds(self, key):
        return 1 if self.is_on_a_gpu(key) else key.n

    def _has_time(self, seconds):
        return seconds <= self.left


def test_slow_cpu_cases_wait_for_the_gpus_largest():
    plan = sweep.Plan(["a", "b"], [1, 10, 100], ["float64"], ["numpy", "cupy"], ["portable", "fused"], "acbb", 1, 126)
    runner, done = Clocked(plan), []
    for key in sweep._in_order(plan, runner):
        if runner._has_time(seconds := runner._foreseen_seconds(key)):
            runner.left -= seconds
            done.append((key.kernels, key.backend, key.n))
    small = [("fused", backend, n) for n in (1, 10) for _ in "ab" for backend in plan.backends]
    assert done[:10] == [*small, *[("fused", "cupy", 100)] * 2]


@pytest.mark.parametrize(("error", "code"), [(RuntimeError("cudaErrorIllegalAddress"), 1), (KeyboardInterrupt(), 130)])
def test_what_was_measured_outlives_an_error(tmp_path, capsys, monkeypatch, error, code):
    measure = timing.Trial.measure

    def failing(trial, *args):
        if trial._key.n > 10:
            raise error
        return measure(trial, *args)

    monkeypatch.setattr(timing.Trial, "measure", failing)
    assert main([*SMALL, "--kernels", "portable", "-n", "10", "20", "--json", str(tmp_path / "out.json")]) == code
    printed = capsys.readouterr()
    assert [case.n for case in record.load(tmp_path / "out.json").cases] == [10]
    assert "rosenbrock  float64" in printed.out
    assert str(error) in printed.out and str(error) in printed.err


def test_a_full_disk_loses_neither_the_table_nor_the_earlier_file(tmp_path):
    (tmp_path / "out.json").write_text("earlier")
    code = f"""
import resource, sys
from cbbgpu._cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
sys.exit(main({[*SMALL, "--kernels", "portable", "-n", "10", "--json", "out.json"]}))
"""
    finished = python("-B", "-c", code, cwd=tmp_path)
    assert (finished.returncode, "cannot write out.json" in finished.stderr) == (1, True)
    assert "rosenbrock  float64" in finished.stdout
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_results_go_through_a_link_and_to_a_pipe(tmp_path):
    (tmp_path / "link.json").symlink_to(tmp_path / "target.json")
    assert main(["bench", "--load", str(SAVED), "--json", str(tmp_path / "link.json")]) == 0
    assert record.load(tmp_path / "target.json") == record.load(SAVED)
    assert '"format"' in output("-m", "cbbgpu", "bench", "--load", SAVED, "--json", "/dev/stdout")


@pytest.mark.parametrize(("problem", "is_marked"), [("pde", False), ("quadratic", True), ("batch", True)])
def test_the_speed_up_is_also_given_per_evaluation(problem, is_marked):
    saved = record.load(SAVED)
    cpu = replace(saved.cases[0], problem=problem, backend="numpy", status="CONVERGED", seconds=[6.0], evaluations=30)
    results = replace(
        saved, versions={"numba": "1"}, cases=[cpu, replace(cpu, backend="cupy", seconds=[2.0], evaluations=50)]
    )
    assert f"3x (5x) at {cpu.n:,}" in table(results)
    assert (f"{problem}*" in table(results)) == ("not compiled on the CPU" in table(results)) == is_marked


def test_control_characters_in_saved_results_stay_text(tmp_path, capsys):
    evil = "a\x1b[2J\x07\x00\x9b\u202e\ud800\r\uffffz"
    data = json.loads(SAVED.read_text())
    data["method"] = data["hardware"]["cpu"]["name"] = evil
    data["hardware"]["gpus"] = [{"backend": evil, "name": evil}]
    cpu = data["cases"][0] | {"problem": evil, "dtype": evil, "kernels": evil, "backend": "numpy"}
    data["cases"] = [cpu, cpu | {"backend": evil}, cpu | {"status": evil}]
    data["left_out"] = [cpu | {"reason": evil}]
    (tmp_path / "in.json").write_text(json.dumps(data))
    assert main(["bench", "--load", str(tmp_path / "in.json"), "--plot", str(tmp_path / "out.svg")]) == 0
    printed = capsys.readouterr().out
    assert all(line.isprintable() for line in printed.split("\n"))
    assert r"a\x1b[2J\x07" in printed
    ElementTree.parse(tmp_path / "out.svg")
