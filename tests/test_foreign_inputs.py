"""Objects that look like arrays or functions, and would be misread if they were taken for plain ones."""

from types import SimpleNamespace

import dask.array
import numba
import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.optimize
import xarray as xr
from functions import bowl

import cbbgpu

DATA = np.ma.array([1.0, 2, 1e9, 3], mask=[0, 0, 1, 0])
BOWL = bowl(np.ones(3), 9.0)


def mean_of(x, data):
    return ((x - data["values"]) ** 2).sum() / 2, (x - data["values"]).sum() * np.ones(1)


@pytest.mark.gpu
def test_a_mask_cannot_move_to_a_gpu():
    with pytest.raises(TypeError, match="masked array"):
        cbbgpu.minimize(mean_of, [0.0], {"values": DATA}, jac=True, backend="cupy")
    result = cbbgpu.minimize(mean_of, [0.0], {"values": DATA}, jac=True, backend="auto")
    assert (result.backend, result.x[0]) == ("numpy", pytest.approx(2))


@pytest.mark.parametrize(
    "options",
    [
        {"fun": lambda x: (((x - DATA) ** 2).sum(), 2 * (x - DATA))},
        {"fun": lambda x: (np.ma.masked, x)},
        {"fun": lambda x, out: np.ma.masked, "jac": "inplace"},
        {"x0": DATA},
        {"bounds": (0, DATA)},
        {"bounds": np.ma.column_stack([-DATA, DATA])},
        {"precondition": DATA},
        {"precondition": lambda g: g * DATA},
    ],
)
def test_hidden_values_are_never_used(options):
    with pytest.raises(TypeError, match="masked array"):
        cbbgpu.minimize(**{"fun": bowl(np.ones(4)), "x0": np.ones(4), "jac": True, **options})


def test_nor_by_quadratic():
    for matrix, b in ((DATA, np.ones(4)), (np.ones(4), DATA)):
        with pytest.raises(TypeError, match="masked array"):
            cbbgpu.quadratic(matrix, b)


@pytest.mark.parametrize("columns", [None, ["min", "max"]])
@pytest.mark.parametrize("count", [2, 3])
def test_a_dataframe_of_bounds_is_its_rows(columns, count):
    frame, fun = pd.DataFrame([(2, 3), (4, 5), (10, 11)][:count], columns=columns), bowl(np.ones(count), 9.0)
    results = [
        cbbgpu.minimize(fun, np.zeros(count), jac=True, bounds=frame),
        cbbgpu.minimize(fun, pd.Series(np.zeros(count)), jac=True, bounds=(frame.iloc[:, 0], frame.iloc[:, 1])),
        scipy.optimize.minimize(fun, np.zeros(count), jac=True, bounds=frame, method=cbbgpu.scipy_method),
    ]
    assert [result.x.tolist() for result in results] == [[3, 5, 10][:count]] * 3


@pytest.mark.parametrize("bounds", [{0: 5, 1: 6}, {0, 1}])
def test_a_mapping_or_a_set_of_bounds_is_refused(bounds):
    with pytest.raises(TypeError, match="bounds must be"):
        cbbgpu.minimize(BOWL, np.zeros(3), jac=True, bounds=bounds)


class Bare:
    def __init__(self, diagonal):
        self.matvec = lambda v: diagonal * v


@pytest.mark.parametrize("operator", [pylops.Diagonal, Bare])
def test_anything_with_matvec_is_an_operator(operator):
    diagonal = np.geomspace(1, 1e3, 6)
    solved = cbbgpu.quadratic(operator(diagonal), np.ones((2, 3)))
    np.testing.assert_allclose(solved.x.ravel(), 1 / diagonal, atol=1e-6)
    fun = bowl(diagonal.reshape(2, 3), 5.0)
    result = cbbgpu.minimize(fun, np.zeros((2, 3)), jac=True, precondition=operator(1 / diagonal), maxiter=2, gtol=1e-9)
    assert result.success


def test_an_operator_of_another_size():
    with pytest.raises(ValueError, match=r"precondition has shape \(2, 2\)"):
        cbbgpu.minimize(BOWL, np.zeros(3), jac=True, precondition=pylops.Diagonal(np.ones(2)))


@pytest.mark.parametrize("make", [lambda: numba.njit("f8(f8[::1])")(lambda x: x[0]), lambda: np.ctypeslib.as_ctypes])
def test_code_that_refuses_a_read_only_x_is_told_why(make):
    with pytest.raises(TypeError) as caught:
        cbbgpu.minimize(make(), np.ones(3), jac=True)
    assert all(words in caught.value.__notes__[0] for words in ("read-only", "x.copy()"))


@pytest.mark.parametrize("args", [[2.0, 3.0], np.array([2.0, 3.0]), (2.0, 3.0)])
def test_fmin_l_bfgs_b_unpacks_any_sequence_of_args(args):
    def fun(x, a, b):
        return ((a * x - b) ** 2).sum(), 2 * a * (a * x - b)

    for solver in (scipy.optimize.fmin_l_bfgs_b, cbbgpu.fmin_l_bfgs_b):
        assert solver(fun, np.zeros(1), args=args)[0] == pytest.approx(1.5)


GRID = xr.DataArray(np.arange(9.0).reshape(3, 3) + 1, {"y": [0, 1, 2]}, ("y", "x"))


@pytest.mark.parametrize(
    ("x0", "options"),
    [
        (GRID, {"bounds": (None, GRID.T)}),
        (GRID, {"bounds": (GRID.isel(x=0), None)}),
        (GRID, {"bounds": (GRID[::-1], None)}),
        (GRID, {"precondition": GRID.T}),
        (GRID, {"penalty": cbbgpu.L1(GRID.T)}),
        ({"u": GRID}, {"bounds": {"u": (0, GRID.T)}}),
        ({"u": GRID}, {"bounds": (0, {"u": GRID.T})}),
        (pd.Series([1.0, 2, 3], list("abc")), {"bounds": (0, pd.Series([4.0, 5, 6], list("cab")))}),
    ],
)
def test_labels_in_another_order_are_refused(x0, options):
    with pytest.raises(ValueError, match="matched to x0 by position"):
        cbbgpu.minimize(BOWL, x0, jac=True, **options)


def test_and_are_taken_once_they_are_in_x0s():
    fun = bowl(np.ones((3, 3)), 99.0)
    for upper in (GRID.T.broadcast_like(GRID), GRID[::-1].reindex_like(GRID)):
        np.testing.assert_array_equal(cbbgpu.minimize(fun, 0 * GRID, jac=True, bounds=(None, upper)).x, GRID)
    with pytest.raises(ValueError, match="matched to x0 by position"):
        cbbgpu.minimize_batch(fun, GRID, jac=True, bounds=(None, GRID.T))


def test_a_lazy_start_is_refused_and_a_lazy_evaluation_is_computed_once():
    with pytest.raises(TypeError, match=r"Dask array.*compute"):
        cbbgpu.minimize(BOWL, dask.array.zeros(3), jac=True)
    reads = []

    def read():
        reads.append(1)
        return np.arange(3.0)

    def fun(x):
        residual = dask.array.from_delayed(dask.delayed(read)(), (3,), float) - x.copy()
        return (residual**2).sum() / 2, -residual

    result = cbbgpu.minimize(fun, np.ones(3), jac=True)
    assert len(reads) == result.nfev
    np.testing.assert_allclose(result.x, [0, 1, 2], atol=1e-9)


def test_an_array_with_only_part_of_the_standard_is_refused_by_name():
    class Deviceless:  # as MLX's are
        def __array_namespace__(self, api_version=None):
            return SimpleNamespace(__name__="partial.core")

    for x0, fun in ((Deviceless(), BOWL), (np.ones(3), lambda x: (1.0, Deviceless()))):
        with pytest.raises(TypeError, match=r"arrays of partial\.core are not supported"):
            cbbgpu.minimize(fun, x0, jac=True)
