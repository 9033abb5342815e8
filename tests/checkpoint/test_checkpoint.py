import dataclasses
import errno
import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from commands import DATA
from functions import bowl, rosenbrock, stop_at

import cbbgpu
from cbbgpu import Status
from cbbgpu._backends.numpy import NumpyBackend
from cbbgpu._checkpoint import file, names
from cbbgpu._nests.structure import leaves_of
from cbbgpu._vectors.layout import Layout

X0 = np.linspace(-2, 2, 6)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def solve(fun=rosenbrock, x0=X0, **options):
    return cbbgpu.minimize(fun, x0, jac=True, **options)


def in_two_leaves(x):
    f, g = rosenbrock(np.r_[x["a"], x["b"]])
    return f, {"a": g[:2], "b": g[2:]}


def holed(x):
    """A string between walls, and a variable in its middle that it ignores."""
    slopes = np.diff(np.delete(x, 30), prepend=0, append=1)
    return slopes @ slopes / 2, np.insert(-np.diff(slopes), 30, 0)


def assert_same(resumed, unbroken):
    assert (resumed.status, resumed.nit, resumed.nfev) == (unbroken.status, unbroken.nit, unbroken.nfev)
    assert resumed.x.tobytes() == unbroken.x.tobytes()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "abbmin", "bounds": (-1, 0.9)},
        {"method": "spg", "keep_best": False},
        {"precondition": lambda g: g},
        {"method": cbbgpu.LBFGS(pairs=3), "bounds": (-1, 0.9)},
        {"method": cbbgpu.LBFGS(pairs=1), "precondition": lambda g: 3 * g},
        {"method": "cg"},
    ],
)
@pytest.mark.parametrize("budget", ["maxiter", "maxfun"])
def test_a_run_in_many_pieces_has_the_bits_of_an_unbroken_one(any_side, path, options, budget):
    last = 80 if any_side.library == "numpy" else 24
    for limit in range(3, last * 3 // 4, 7):
        piece = any_side.solve(rosenbrock, X0, checkpoint=path, resume=True, history=True, **{budget: limit}, **options)
        assert_same(piece, any_side.solve(rosenbrock, X0, **{budget: limit}, **options))
    resumed = any_side.solve(rosenbrock, X0, checkpoint=path, resume=True, history=True, maxiter=last, **options)
    unbroken = any_side.solve(rosenbrock, X0, history=True, maxiter=last, **options)
    assert_same(resumed, unbroken)
    np.testing.assert_array_equal(resumed.history.fun, unbroken.history.fun)
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("kind", ["float32", "complex128"])
def test_a_callback_stop_saves_a_file_that_numpy_opens(path, kind, family):
    solve = partial(cbbgpu.minimize, jac=True, method=family)

    def fun(x):
        return np.sum(np.abs(x) ** 4), 4 * np.abs(x) ** 2 * x

    x0, seen = (X0 * (1 + 2j if kind == "complex128" else 1)).astype(kind).reshape(2, 3), []
    stopped = solve(fun, x0, checkpoint=path, callback=stop_at(4))
    with np.load(path, allow_pickle=False) as saved:
        np.testing.assert_array_equal(saved["x"], stopped.x, strict=True)
        header = json.loads(saved["header"].item())
    assert (header["version"], header["state"]["nit"], header["state"]["f"]) == (6, 4, stopped.fun)
    assert_same(solve(fun, x0, checkpoint=path, resume=True, callback=lambda s: seen.append(s.nit)), solve(fun, x0))
    assert seen[0] == 5


def test_without_resume_an_old_checkpoint_is_replaced(path):
    solve(checkpoint=path, maxiter=9)
    assert solve(checkpoint=path, maxiter=2).nit == 2
    assert solve(checkpoint=path, resume=True, max_time=0).nit == 2


def test_checkpoint_every_spaces_the_writes(path, monkeypatch):
    writes, write = [], file.write
    monkeypatch.setattr(file, "write", lambda *args: writes.append(write(*args)))
    solve(checkpoint=path)
    assert not writes
    result = solve(checkpoint=path, checkpoint_every=0)
    assert len(writes) == result.nit


def test_version_1_still_opens(path):
    shutil.copy(DATA / "checkpoint-v1.npz", path)
    with np.load(path) as saved:
        best = saved["best"]
    opened = solve(checkpoint=path, resume=True, maxiter=0, history=True)
    assert opened.nit == len(opened.history) - 1 > 0
    np.testing.assert_array_equal(opened.x, best)
    np.testing.assert_allclose(solve(checkpoint=path, resume=True).x[1:], solve().x[1:], atol=1e-5)


def test_version_1_with_bounds_still_opens(path):
    """Its gradient norm was cut at the distance to the bounds."""
    shutil.copy(DATA / "checkpoint-v1-bounds.npz", path)
    resumed = solve(checkpoint=path, resume=True, history=True, bounds=(-1, 0.9))
    assert resumed.history.grad_norm[2] <= 1.9 < np.abs(rosenbrock(np.clip(X0, -1, 0.9))[1]).max()
    np.testing.assert_allclose(resumed.x, solve(bounds=(-1, 0.9)).x, atol=1e-5)


@pytest.mark.parametrize("error", [RuntimeError("CUDA out of memory"), MemoryError(), OSError(errno.EIO, "I/O error")])
def test_a_failure_while_loading_is_not_called_damage(path, monkeypatch, error):
    def fail(*_):
        raise error

    solve(checkpoint=path, maxiter=3)
    monkeypatch.setattr(*((file.np, "frombuffer") if isinstance(error, OSError) else (NumpyBackend, "take")), fail)
    with pytest.raises(type(error)) as caught:
        file.read_vector(path, "x", Layout(NumpyBackend(), X0), np.empty(6))
    assert caught.value is error


@pytest.mark.parametrize("method", ["lbfgs", "cg"])
def test_version_2_still_opens(path, method):
    shutil.copy(DATA / f"checkpoint-v2-{method}.npz", path)
    resumed, unbroken = solve(checkpoint=path, resume=True, history=True, method=method), solve(method=method)
    assert resumed.success
    assert resumed.nit == len(resumed.history) - 1 == pytest.approx(unbroken.nit, rel=0.2)
    np.testing.assert_allclose(resumed.x, unbroken.x, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("v2-acbb-l1", {"penalty": cbbgpu.L1(0.1)}),
        ("v3-abbmin", {"method": "abbmin", "bounds": (-1, 0.9)}),
        ("v3-lbfgs", {"method": cbbgpu.LBFGS(pairs=3)}),
        ("v3-cg", {"method": "cg"}),
        ("v4-abbmin", {"method": "abbmin", "bounds": (-1, 0.9)}),
        ("v4-lbfgs", {"method": cbbgpu.LBFGS(pairs=3), "fun": in_two_leaves, "x0": {"a": X0[:2], "b": X0[2:]}}),
        ("v4-cg", {"method": "cg"}),
        ("v4-callable", {"method": cbbgpu.LBFGS(pairs=3), "precondition": lambda g: 3 * g}),
        ("v5-callable", {"method": cbbgpu.LBFGS(pairs=3), "precondition": lambda g: 3 * g, "bounds": (-1, 0.9)}),
        ("v5-grid", {"method": cbbgpu.LBFGS(pairs=3), "precondition": cbbgpu.Grid(), "fun": holed, "x0": np.zeros(70)}),
        ("v6-lbfgs", {"method": cbbgpu.LBFGS(pairs=3)}),
    ],
)
def test_each_stored_field_is_still_read_and_written(path, name, options):
    def state():
        with np.load(path) as saved:
            return json.loads(saved["header"].item())["state"]

    shutil.copy(DATA / f"checkpoint-{name}.npz", path)
    before = state()
    solve(checkpoint=path, resume=True, maxiter=0, **options)
    after = state()
    changed = {key for key in before if before[key] != after.get(key)}
    measured_again = {"size", "sized_nit", "sized_grad_norm", "held_since", "origin_below", "stretch_from", "halved_to"}
    measured_again |= {"shortest", "longest", "latest_shortest", "latest_longest"}
    migrated = {"v2": measured_again | {"doubted_since", "doubted_level"}, "v3": measured_again, "v4": set()}
    migrated["v4"] |= measured_again | {"stride_nit", "spread"} if "precondition" in options else set()
    # These served rules that are gone, or counted iterations where the monitor of progress counts evaluations.
    dropped = {"halved_to", "halved_nit", "stretch_nits", "stride_nit", "not_before"}
    migrated = {version: fields | dropped for version, fields in (migrated | {"v5": set()}).items()}
    assert changed <= {"f", "grad_norm"} | migrated.get(name[:2], set())
    assert after.keys() == before.keys() or name[:2] in migrated
    resumed = solve(checkpoint=path, resume=True, **options)
    assert resumed.success
    np.testing.assert_allclose(*(np.hstack(leaves_of(each.x)) for each in (resumed, solve(**options))), atol=1e-5)


def test_every_field_of_the_state_has_a_name_in_the_file():
    for kind in names._NAMES:
        assert set(names.fields_by_name(kind).values()) == {field.name for field in dataclasses.fields(kind)}


@pytest.mark.parametrize("method", ["lbfgs", "cg", "prp+"])
def test_a_stop_at_every_evaluation_down_to_the_precision_floor(path, method):
    """There searches fail, and the method restarts."""
    options = {"x0": X0.astype("float32"), "method": method, "gtol": 0}
    unbroken = solve(**options)
    assert unbroken.status == Status.PRECISION or unbroken.grad_norm == 0
    for limit in range(1, unbroken.nfev, max(1, unbroken.nfev // 150)):
        solve(checkpoint=path, resume=True, maxfun=limit, **options)
    assert_same(solve(checkpoint=path, resume=True, **options), unbroken)


@pytest.mark.gpu
@pytest.mark.parametrize(("first", "second"), [("numpy", "cupy"), ("cupy", "numpy")])
@pytest.mark.parametrize("method", ["acbb", "lbfgs", "cg"])
def test_it_moves_between_backends(path, first, second, dtype, method):
    problem = cbbgpu.problems.pde(400, dtype=dtype)
    options = {"jac": True, "checkpoint": path, "resume": True, "history": True, "method": method}
    begun = cbbgpu.minimize(problem.fun, problem.x0, problem.args, backend=first, maxiter=20, **options)
    ended = cbbgpu.minimize(problem.fun, problem.x0, problem.args, backend=second, **options).to_numpy()
    assert ended.success
    np.testing.assert_array_equal(ended.history.time[:21], begun.history.time)
    np.testing.assert_allclose(ended.x, problem.solution, atol=1e-2)


@pytest.mark.parametrize("backend", ["numpy", pytest.param("cupy", marks=pytest.mark.gpu)])
def test_vectors_stream_in_pieces(path, monkeypatch, backend):
    monkeypatch.setattr("cbbgpu._vectors.layout._PART", 4096)
    problem, x0 = cbbgpu.problems.rosenbrock(400_000), np.broadcast_to([-1.2, 1], (200_000, 2))

    def peak(**options):
        tracemalloc.start()
        cbbgpu.minimize(problem.inplace, x0, jac="inplace", backend=backend, maxiter=1, **options)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak()
    assert max(peak(checkpoint=path), peak(checkpoint=path, resume=True)) < peak() + 0.1 * problem.x0.nbytes


def rewrite_header(path, **changes):
    with np.load(path) as saved:
        arrays = dict(saved)
    header = json.loads(arrays["header"].item()) | changes
    np.savez(path, **arrays | {"header": np.array(json.dumps(header).encode())})


def flip_a_bit_in_x(path):
    with np.load(path) as saved:
        place = path.read_bytes().index(saved["x"].tobytes())
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "options", "words"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), {}, "damaged"),
        (lambda path: path.write_bytes(b"P"), {}, "damaged"),
        (flip_a_bit_in_x, {}, "damaged.*CRC"),
        (lambda path: np.savez(path, x=X0), {}, "not a cbbgpu checkpoint"),
        (lambda path: np.savez(path, header=np.array([{}])), {}, "not a cbbgpu checkpoint"),
        (lambda path: path.write_text("my thesis"), {"resume": False}, "not a cbbgpu checkpoint"),
        (lambda path: rewrite_header(path, version=7), {}, "version 7, newer"),
        (lambda path: rewrite_header(path, state={"f": 1}), {}, "damaged header"),
        (None, {"x0": X0[:4]}, r"shape = \(6,\).*shape = \(4,\)"),
        (None, {"x0": X0.astype("float32")}, "dtype = float64"),
        (None, {"method": "bb"}, "method = acbb.*method = bb"),
        (None, {"method": cbbgpu.ACBB(max_cycle=6)}, "'max_cycle': 4.*'max_cycle': 6"),
        (None, {"bounds": (-9, 9)}, "bounds = False"),
        (None, {"fun": bowl(np.ones(6))}, "another objective"),
        (None, {"fun": lambda x: (rosenbrock(x)[0] + 1e-4 * x @ x, rosenbrock(x)[1] + 2e-4 * x)}, "another objective"),
        (None, {"fun": lambda x: (np.nan, x)}, "another objective"),
    ],
)
def test_a_file_that_does_not_fit_is_named_and_left_alone(path, damage, options, words):
    solve(checkpoint=path, maxiter=10)
    if damage:
        damage(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=rf"checkpoint '.*run\.npz'.*{words}") as caught:
        solve(**{"checkpoint": path, "resume": True, "checkpoint_every": 0, **options})
    assert not re.search("remove|delete", str(caught.value).partition("run.npz")[2])
    assert path.read_bytes() == before


def test_a_path_that_cannot_be_written_fails_before_any_evaluation(tmp_path):
    for path in (tmp_path / "missing" / "run.npz", tmp_path):
        with pytest.raises(OSError, match=r"checkpoint .* cannot be written"):
            solve(pytest.fail, checkpoint=path)


def test_a_full_disk_warns_and_keeps_the_last_good_checkpoint(path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill_the_disk(state):
        if state.nit == 6:
            resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))

    try:
        with pytest.warns(RuntimeWarning, match=f"not written.*{os.strerror(errno.EFBIG)}.*last good one"):
            result = solve(checkpoint=path, checkpoint_every=0, callback=fill_the_disk)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_same(result, solve())
    assert os.listdir(path.parent) == [path.name]
    assert solve(checkpoint=path, resume=True, max_time=0).status == Status.MAX_TIME
    assert solve(checkpoint=path, resume=True, max_time=0).nit == 5


KILLED = """
import hashlib, sys, cbbgpu
p = cbbgpu.problems.quadratic(30_000, condition=1e4)
options = {"checkpoint": sys.argv[1], "checkpoint_every": 0, "resume": True} if sys.argv[1:] else {}
report = lambda state: print(state.nit, flush=True)
result = cbbgpu.minimize(p.fun, p.x0, p.args, jac=True, maxiter=300, callback=report, **options)
print(result.nit, result.nfev, hashlib.sha256(result.x.tobytes()).hexdigest())
"""


def test_real_kills_during_and_between_writes(path):
    command, draft = [sys.executable, "-c", KILLED], Path(f"{path}.tmp")
    unbroken = subprocess.check_output(command, text=True).splitlines()[-1]
    random, torn, starts = np.random.default_rng(0), 0, []
    for kill in range(10):
        with subprocess.Popen([*command, path], stdout=subprocess.PIPE, text=True) as process:
            starts.append([int(process.stdout.readline()) for _ in range(3)][-1])
            time.sleep(random.uniform(0, 0.003))
            while kill % 2 and process.poll() is None:  # frozen until it is caught inside a write
                process.send_signal(signal.SIGSTOP)
                time.sleep(0.002)
                if draft.exists():
                    break
                process.send_signal(signal.SIGCONT)
                time.sleep(0.0003)
            process.kill()
        torn += draft.exists()
    assert torn
    assert starts == sorted(set(starts))
    assert subprocess.check_output([*command, path], text=True).splitlines()[-1] == unbroken


def test_an_empty_file_starts_afresh(path):
    path.touch()
    assert solve(checkpoint=path, resume=True, maxiter=3).nit == 3
    assert_same(solve(checkpoint=path, resume=True), solve())


@pytest.mark.parametrize("name", [b"s2.npy", b"y1.npy", b"diagonal.npy"])
@pytest.mark.parametrize(("sample", "places"), [(None, [0]), (None, [1]), (None, [0, 1]), ("v3", [0]), ("v3", [1])])
def test_a_damaged_name_is_refused(path, name, sample, places):
    """An archive has each name twice: before the member, and in its list at the end."""
    options = {"checkpoint": path, "method": cbbgpu.LBFGS(pairs=3)}
    shutil.copy(DATA / f"checkpoint-{sample}-lbfgs.npz", path) if sample else solve(maxiter=5, **options)
    content = bytearray(path.read_bytes())
    starts = content.index(name), content.rindex(name)
    for place in places:
        content[starts[place]] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="is damaged"):
        solve(resume=True, **options)
