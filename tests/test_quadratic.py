import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from sides import host_copy

import cbbgpu
from cbbgpu import Status

MATRIX = 2.2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1)
B = np.random.default_rng(0).standard_normal(30)
SOLUTION = np.linalg.solve(MATRIX, B)
METHODS = [("sd", None), ("csd", 2), ("csd", 4), ("bb", None), ("cbb", 3), ("acbb", 5)]


def plain_iterates(method, cycle, count):
    """From the definitions, with s, y and a fresh gradient."""
    points, uses = [np.zeros(30)], 0
    for k in range(count):
        g = MATRIX @ points[-1] - B
        aligned = g @ MATRIX @ g >= 0.95 * np.linalg.norm(g) * np.linalg.norm(MATRIX @ g)
        if k == 0 or uses == (cycle or 1) or (method == "acbb" and aligned):
            s = g if k == 0 or method.endswith("sd") else points[-1] - points[-2]
            step, uses = s @ s / (s @ MATRIX @ s), 0
        points.append(points[-1] - step * g)
        uses += 1
    return points[1:]


@pytest.mark.parametrize(("method", "cycle"), METHODS)
def test_each_method_follows_its_definition_to_the_solution(any_side, method, cycle):
    points = []

    def callback(state):
        points.append(host_copy(state.x))
        assert state.fun == pytest.approx(points[-1] @ MATRIX @ points[-1] / 2 - B @ points[-1], abs=1e-6)

    options = {"method": method, "cycle": cycle, "kernels": any_side.kernels, "callback": callback}
    result = cbbgpu.quadratic(MATRIX, any_side.array(B), **options).to_numpy()
    np.testing.assert_allclose(points[:15], plain_iterates(method, cycle, 15), atol=1e-9)
    assert (result.success, result.nit) == (True, len(points))
    assert result.nfev - result.nit in (4, 5, 6)  # two true residuals, a product for the last, and up to three probes
    np.testing.assert_allclose(result.x, SOLUTION, atol=1e-5)
    np.testing.assert_allclose(result.jac, MATRIX @ result.x - B, atol=1e-13)
    assert result.fun == pytest.approx(-B @ SOLUTION / 2)


@pytest.mark.parametrize("form", [np.ndarray.tolist, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
@pytest.mark.parametrize("backend", ["numpy", pytest.param("cupy", marks=pytest.mark.gpu)])
def test_matrices_move_with_the_backend(form, backend, dtype):
    result = cbbgpu.quadratic(form(MATRIX), B.astype(dtype), np.ones(30), backend=backend)
    assert (result.success, result.backend, result.x.dtype) == (True, backend, dtype)
    np.testing.assert_allclose(result.to_numpy().x, SOLUTION, atol=1e-3)


def test_operators_callables_diagonals_and_hermitian_matrices():
    np.testing.assert_allclose(cbbgpu.quadratic(aslinearoperator(MATRIX), B[:, None]).x[:, 0], SOLUTION, atol=1e-5)
    np.testing.assert_allclose(cbbgpu.quadratic(lambda v: v, B.reshape(5, 6)).x, B.reshape(5, 6))
    np.testing.assert_allclose(cbbgpu.quadratic([1, 2, 4], [4, 4, 4]).x, [4, 2, 1], atol=1e-6)
    hermitian, b = np.array([[2, 1j], [-1j, 3]]), np.array([1, 1j])
    np.testing.assert_allclose(cbbgpu.quadratic(hermitian, b).x, np.linalg.solve(hermitian, b), atol=1e-6)


def test_theorem_3_1(side):
    eigenvalues, g, steps = np.array([1.0, 5, 8]), np.array([18 * 3**0.5, 2 * 7**0.5, 1]), []
    options = {"method": "cbb", "cycle": 2, "first_step": 0.5, "maxiter": 16, "kernels": side.kernels}
    result = cbbgpu.quadratic(
        eigenvalues,
        side.array(np.zeros(3)),
        g / eigenvalues,
        callback=lambda state: steps.append(state.step),
        **options,
    )
    np.testing.assert_allclose(np.reciprocal(steps), 2 * [2, 2, 2, 2, 7, 7, 7, 7], rtol=1e-12)
    np.testing.assert_allclose(result.to_numpy().jac, (9 / 49) ** 4 * g, rtol=1e-9)


@pytest.mark.parametrize("gtol", [0, 1e-12])
def test_the_recurrence_alone_never_makes_a_success(side, gtol):
    result = cbbgpu.quadratic(MATRIX, side.array(B.astype("float32")), gtol=gtol, kernels=side.kernels).to_numpy()
    assert result.status == Status.PRECISION
    assert result.nit < 600
    np.testing.assert_allclose(result.x, SOLUTION, atol=2e-5)


def test_long_cycles_recover_from_their_spikes():
    diagonal = np.random.default_rng(0).uniform(1, 1e5, 100)
    result = cbbgpu.quadratic(np.r_[1, diagonal], np.ones(101), method="cbb", cycle=7)
    assert result.success
    assert np.abs(np.r_[1, diagonal] * result.x - 1).max() <= 1e-6


@pytest.mark.parametrize("diagonal", [[-1.0, -2, -3], [5, 1, -0.01], [0, 0, 0]])
def test_not_positive_definite(side, diagonal):
    result = cbbgpu.quadratic(diagonal, side.array(np.ones(3)), kernels=side.kernels)
    assert result.status == Status.NOT_POSITIVE_DEFINITE
    assert "A is not positive definite" in result.message


def test_other_stops():
    def stop(state):
        raise StopIteration

    stops = [{"maxiter": 2}, {"max_time": 0}, {"callback": stop}]
    results = [cbbgpu.quadratic(MATRIX, B, **options) for options in stops]
    assert [(r.status, r.nit) for r in results] == [(Status.MAXITER, 2), (Status.MAX_TIME, 0), (Status.CALLBACK, 1)]
    assert cbbgpu.quadratic([1, np.nan], [1, 1]).status == Status.NOT_FINITE_AT_START
    assert cbbgpu.quadratic(MATRIX, 0 * B).nit == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"A": np.eye(3)}, r"A has shape \(3, 3\)"),
        ({"x0": np.ones(3)}, r"x0 has shape \(3,\)"),
        ({"b": np.nan * B}, "b must be finite"),
        ({"method": "cg"}, "'sd', 'csd', 'bb', 'cbb', 'acbb'"),
        ({"method": "sd", "cycle": 2}, "use 'csd'"),
        ({"cycle": 0}, "cycle must be"),
        ({"first_step": -1}, "first_step must be"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        cbbgpu.quadratic(**{"A": MATRIX, "b": B, **options})


@pytest.mark.parametrize(("a_unit", "b_unit"), [(1e-14, 1e-14), (1, 1e-14), (1e14, 1), (1e-9, 1e9)])
@pytest.mark.parametrize("distance", [0, 1e12])
def test_any_units_and_any_start(side, a_unit, b_unit, distance):
    x0 = np.full(30, distance * b_unit / a_unit)
    result = cbbgpu.quadratic(a_unit * MATRIX, side.array(b_unit * B), x0, kernels=side.kernels).to_numpy()
    assert result.success
    np.testing.assert_allclose(result.x * a_unit / b_unit, SOLUTION, atol=1e-5)


def test_on_a_budget_it_returns_the_lowest_point(any_side):
    diagonal, left_behind = np.geomspace(1, 1e4, 200), 0
    for budget in (37, 100, 240):
        values, options = [], {"maxiter": budget, "kernels": any_side.kernels}
        note = lambda state, values=values: values.append(state.fun)  # noqa: E731
        result = cbbgpu.quadratic(diagonal, any_side.array(np.ones(200)), callback=note, **options).to_numpy()
        assert result.fun == pytest.approx(min(values), rel=1e-6)
        np.testing.assert_allclose(result.jac, diagonal * result.x - 1, atol=1e-12)
        left_behind += values[-1] > min(values)
    assert left_behind


@pytest.mark.parametrize("options", [{}, {"maxiter": 100}])
@pytest.mark.parametrize("seed", [0, 2])
def test_on_a_singular_matrix_it_returns_the_best_point_met(side, seed, options):
    rows = np.random.default_rng(seed).standard_normal((10, 30)).astype("float32")
    b = side.array(rows.sum(axis=0))
    with np.errstate(all="ignore"):
        result = cbbgpu.quadratic(rows.T @ rows, b, gtol=1e-12, kernels=side.kernels, **options).to_numpy()
    assert not result.success
    np.testing.assert_allclose(rows @ result.x, 1, atol=1e-5)
    assert np.abs(result.x).max() < 10


@pytest.mark.parametrize("method", ["sd", "csd", "bb", "cbb", "acbb"])
def test_the_units_of_a_and_b_change_no_bit(method, dtype):
    def solve(a_unit, b_unit):
        result = cbbgpu.quadratic(a_unit * MATRIX, (b_unit * B).astype(dtype), method=method)
        return result.success, result.nfev, (result.x * (a_unit / b_unit)).tolist()

    assert solve(1, 1) == solve(2.0**-20, 2.0**-20) == solve(2.0**9, 2.0**24)
    assert solve(1, 1)[0]


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_block_in_another_unit_is_solved_too(side, unit):
    units = np.r_[np.ones(30), np.full(30, unit)]
    matrix = scipy.linalg.block_diag(MATRIX, np.eye(30)) / np.outer(units, units)
    result = cbbgpu.quadratic(matrix, side.array(np.r_[B, B] / units), kernels=side.kernels).to_numpy()
    assert result.success
    np.testing.assert_allclose(result.x / units, np.r_[SOLUTION, B], atol=1e-4)
