"""What `minimize_batch` takes, returns and refuses."""

import pickle
import re
from functools import partial

import numpy as np
import pytest
from batches import centres_of, valleys
from commands import DATA
from functions import recording

import cbbgpu
from cbbgpu._backends import backend_of, is_lazy, to_numpy
from cbbgpu._backends.numpy import NumpyBackend

CENTRES = centres_of(6, 3) * np.geomspace(0.01, 30, 6)[:, None]


def solve(fun=valleys, x0=0 * CENTRES, args=(CENTRES,), **options):
    return cbbgpu.minimize_batch(fun, x0, args, **{"jac": True, **options})


@pytest.mark.parametrize("shape", [(5,), (5, 1), (5, 2, 3), (1, 4), (0, 3)])
def test_a_row_may_have_any_shape(shape):
    centres, x0 = np.random.default_rng(0).uniform(1, 2, shape), np.zeros(shape, int)

    def f(x, data, power):
        return np.sum((x - data["centres"]) ** power, axis=tuple(range(1, x.ndim)))

    result = solve(f, x0, {"centres": centres}, shared=2, jac=lambda x, data, _: 2 * (x - data["centres"]))
    assert result.x.shape == result.jac.shape == shape
    assert {getattr(result, name).shape for name in ("fun", "grad_norm", "status", "success", "nit", "nfev")} == {
        shape[:1]
    }
    np.testing.assert_allclose(result.x, centres)
    assert not x0.any()


@pytest.mark.parametrize("backend", ["numpy", pytest.param("cupy", marks=pytest.mark.gpu)])
def test_backend_moves_the_start_the_bounds_args_and_shared(backend):
    def fun(x, centres, weights):
        assert {type(each).__module__ for each in (x, centres, weights)} == {backend}
        return ((x - centres) ** 2 * weights).sum(axis=1), 2 * weights * (x - centres)

    result = solve(fun, shared=np.array([1.0, 5, 20]), backend=backend, bounds=(None, [9, None, 1]), batch_size=4)
    assert (type(result.x).__module__, result.backend) == (backend, backend)
    np.testing.assert_allclose(result.to_numpy().x, np.minimum(CENTRES, [9, np.inf, 1]), rtol=1e-6)


def test_a_batch_that_does_not_fit_is_solved_in_pieces(monkeypatch):
    centres, fun = centres_of(3000, 3), recording(valleys)
    monkeypatch.setattr(NumpyBackend, "free_bytes", lambda _: 6_000_000)
    np.testing.assert_allclose(solve(fun, 0 * centres, (centres,)).x, centres, rtol=1e-5)
    assert 100 < max(map(len, fun.points)) < 1500
    with pytest.raises(MemoryError, match="a smaller batch_size"):
        solve(fun, np.zeros((30_000, 3)), (), batch_size=30_000)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), ZeroDivisionError(), StopIteration()])
def test_the_callers_exception_passes_unchanged(error):
    def fun(x, centres):
        if len(x) < 6:
            raise error
        return valleys(x, centres)

    with pytest.raises(type(error)) as caught:
        solve(fun)
    assert caught.value is error
    assert not hasattr(error, "__notes__")


def test_per_problem_data_in_a_closure_is_pointed_to_args():
    with pytest.raises(ValueError, match=r"in args.*drop=False"):
        solve(lambda x: valleys(x, CENTRES), args=())
    assert solve(lambda x: valleys(x, CENTRES), args=(), drop=False).success.all()


def test_the_result_prints_its_counts_and_the_bar_fills(capsys):
    centres = np.where(np.arange(6)[:, None] == 2, np.nan, CENTRES)
    text = repr(solve(args=(centres,), progress=True))
    assert text.startswith("6 problems of shape (3,) in float64, on numpy with fused kernels")
    assert "5 CONVERGED (0)" in text
    assert "1 NOT_FINITE_AT_START (8): x0, f or the gradient is NaN" in text
    assert "6 of 6 problems" in capsys.readouterr().err.split("\r")[-1]


def test_a_stored_result_opens():
    result = pickle.loads((DATA / "batch-result-v1.pickle").read_bytes())
    np.testing.assert_array_equal(result.to_numpy().fun, valleys(result.x, CENTRES)[0])
    assert "6 CONVERGED" in repr(result)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "acbb"}, 'must be "lbfgs"'),
        ({"method": cbbgpu.CG()}, 'must be "lbfgs"'),
        ({"penalty": cbbgpu.L1(1)}, "takes no penalty"),
        ({"comm": 1, "checkpoint": "c"}, "takes no checkpoint, comm"),
        ({"x0": 1j * CENTRES}, "no complex"),
        ({"x0": {"a": CENTRES}}, "no nest"),
        ({"x0": 1.0}, "a row of at least one variable"),
        ({"x0": CENTRES.astype("float16")}, "float16"),
        ({"args": (CENTRES, np.ones(3))}, r"args\[1\] has shape \(3,\).*shared="),
        ({"args": ([1, 2, 3, 4, 5, 6],)}, "Make it an array.*shared="),
        ({"args": (1.0, [1, 2])[1:] * 2}, "Make it an array.*shared="),
        ({"jac": None}, "a gradient is needed"),
        ({"jac": "inplace"}, "jac must be"),
        ({"fun": lambda x, c: (0.0, x)}, r"one value for each row, of shape \(6,\)"),
        ({"fun": lambda x, c: (x[:, 0], x.T)}, r"gradient has shape \(3, 6\)"),
        ({"fun": lambda x, c: x}, "must return a pair"),
        ({"x0": np.zeros(3)}, r"one start for every row, pass x0\[None\]"),
        ({"x0": np.zeros((2, 3, 3))}, "reshape it to 6 rows"),
        ({"x0": np.zeros((6, 4, 3)), "fun": lambda x, c: (x.sum(-1), x)}, r"x0.reshape\(-1, 3\)"),
        ({"x0": np.zeros(6)}, "6 problems of one variable each"),
        ({"fun": lambda x, c: (x - c, x)}, "residuals, return the sum of their squares"),
        ({"x0": np.float32(CENTRES), "bounds": (1.3, 1.3)}, r"hold no float32 value.*np.float32\(1.3\)"),
        ({"args": (CENTRES, [abs] * 6)}, r"args\[1\] is a list with an item for each problem"),
        ({"args": ({"c": CENTRES, "k": ({"a": 1},) * 6},), "drop": False, "batch_size": 2}, r"\['k'\] is a tuple"),
        ({"bounds": (np.ones(6), None)}, "does not broadcast"),
        ({"bounds": [(0, 1)] * 3}, r"pair \(lower, upper\)"),
        ({"bounds": (0.1, CENTRES)}, "row 0, variable 0"),
        ({"bounds": (np.nan, 1)}, "lower = nan"),
        ({"x0": np.zeros((6, 2)), "bounds": [(0, 1), (0, 5)]}, "ambiguous"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"drop": "yes"}, "drop must be"),
        ({"gtol": -1}, "gtol must be"),
    ],
)
def test_refusals(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        solve(**options)


def test_writing_into_x_is_an_error():
    with pytest.raises(ValueError, match="only lends its arrays"):
        solve(lambda x, centres: valleys(np.subtract(x, 1, out=x), centres))


def test_objects_lose_their_rows_in_an_array_and_stay_whole_where_no_row_is_lost():
    models = [partial(valleys, centres=centre[None]) for centre in CENTRES]

    def fun(x, models):
        f, g = zip(*(model(row[None]) for model, row in zip(models, x, strict=True)), strict=True)
        return np.concatenate(f), np.concatenate(g)

    for result in (solve(fun, args=(np.fromiter(models, object),)), solve(fun, args=(models,), drop=False)):
        np.testing.assert_allclose(result.x, CENTRES, rtol=1e-6)


@pytest.mark.parametrize("backend", [None, pytest.param("cupy", marks=pytest.mark.gpu)])
@pytest.mark.parametrize("kind", ["pandas", "xarray", "dask", "xarray on dask", "hdf5"])
def test_tables_and_stored_arrays_lose_their_rows(kind, backend, tmp_path):
    import dask.array
    import h5py
    import pandas as pd
    import xarray as xr

    def fun(x, table):
        assert not is_lazy(table) and len(table) == len(x) <= 4
        f, g = valleys(to_numpy(x), to_numpy(table))
        return tuple(map(backend_of(x).take, (f, g)))

    lazy = dask.array.from_array(CENTRES, chunks=2)
    with h5py.File(tmp_path / "centres.h5", "w") as file:
        table = {
            "pandas": pd.DataFrame(CENTRES, index=[5, 3, 1, 0, 2, 4]),
            "xarray": xr.DataArray(CENTRES, {"dim_0": [5, 3, 1, 0, 2, 4]}, ("dim_0", "k")),
            "dask": lazy,
            "xarray on dask": xr.DataArray(lazy),
            "hdf5": file.create_dataset("centres", data=CENTRES),
        }[kind]
        result = solve(fun, np.zeros((1, 3)), table, batch_size=4, backend=backend, drop=True)
    np.testing.assert_allclose(result.to_numpy().x, CENTRES, rtol=1e-6)


def test_a_variable_is_fixed_in_float32_as_the_error_advises():
    fixed = np.float32(1.3)
    result = solve(x0=np.ones((1, 3), "float32"), bounds=([None, fixed, None], [None, fixed, None]))
    assert result.success.all() and (result.x[:, 1] == fixed).all()


def test_the_advice_for_a_bad_gradient_works():
    def fun(x, centres):
        f, g = valleys(x, centres)
        return f, -g

    data, shared, i = CENTRES, (), 2
    result = solve(fun)
    advice = re.search(r"cbbgpu\.check_gradient.*\)", repr(result))[0]
    names = {"cbbgpu": cbbgpu, "result": result, "data": data, "shared": shared, "i": i}
    assert [eval(advice, names | {"fun": each}).verdict for each in (fun, valleys)] == ["wrong", "right"]


@pytest.mark.parametrize("through_args", [False, True])
def test_more_rows_than_a_result_could_hold_are_refused_at_once(through_args):
    rows = np.broadcast_to(np.ones(2), (10**12, 2))
    with pytest.raises(MemoryError, match="fewer rows of x0 and args"):
        cbbgpu.minimize_batch(pytest.fail, *((rows[:1], rows) if through_args else (rows,)), jac=True)


@pytest.mark.parametrize("shape", [(4, 5), (4, 5, 6)])
def test_an_f_with_the_shape_of_x0_gets_both_readings(shape):
    with pytest.raises(ValueError, match=r"sum of their squares.*Only the first axis of x0 counts the problems"):
        cbbgpu.minimize_batch(lambda x: (x * x, 2 * x), np.ones(shape), jac=True)
