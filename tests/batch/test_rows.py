"""Each row is a problem of its own, on every kernel set."""

from collections import Counter

import numpy as np
import pytest
import scipy.optimize
from batches import centres_of, row_by_row, solve_batch, valleys
from functions import bowl, recording, rosenbrock
from sides import Side, marked

import cbbgpu
from benchmarks.batches import workloads
from cbbgpu import Status
from cbbgpu._backends import backend_of
from cbbgpu._kernels.viewed import allocating_with

FUSED = pytest.mark.parametrize("side", marked(["numpy-fused", "cupy-fused"]), indirect=True)
# The array step takes hundreds of launches, which the software device is slow at. One test covers it there.
USUAL = pytest.mark.parametrize("side", marked(["numpy-portable", "numpy-fused", "cupy-fused"]), indirect=True)


def test_every_side_finds_each_rows_minimiser(any_side):
    centres = centres_of(5, 3)
    result = solve_batch(any_side, valleys, np.zeros((5, 3)), centres, bounds=(None, 1.7), maxfun=40)
    assert result.success.all()
    for x, centre in zip(result.x, centres, strict=True):
        fun = lambda x, centre=centre: tuple(part[0] for part in valleys(x[None], centre))  # noqa: E731
        theirs = scipy.optimize.minimize(fun, np.zeros(3), jac=True, bounds=[(None, 1.7)] * 3, tol=1e-14)
        np.testing.assert_allclose(x, theirs.x, atol=1e-6)
    np.testing.assert_array_equal(np.c_[valleys(result.x, centres)], np.c_[result.fun, result.jac])


@FUSED
@pytest.mark.parametrize(
    ("rows", "n", "dtype", "pairs"),
    [(300, 1, "float64", 10), (37, 19, "float32", 3), (9, 200, "float64", 1), (2, 2100, "float32", 20)],
)
def test_the_fused_sets_take_the_steps_of_the_array_step(side, rows, n, dtype, pairs):
    centres, options = centres_of(rows, n, dtype), {"maxfun": 7, "method": cbbgpu.LBFGS(pairs=pairs)}
    options["bounds"] = 0.5 * centres_of(rows, n + 1)[:, 1:], np.linspace(1.5, 3, n)
    got, expected = (
        solve_batch(each, valleys, 3 - centres, centres, **options) for each in (side, Side("numpy-portable"))
    )
    same_path = got.nit == expected.nit  # a row that is down to rounding may part ways
    assert same_path.mean() > 0.9
    np.testing.assert_allclose(got.x, expected.x, atol=1e-7 if dtype == "float64" else 1e-3)


def test_the_direction_is_that_of_bfgs():
    """With no diagonal, the second step starts from the first pair's update of a multiple of the identity."""
    x0, centres, fun = np.zeros((1, 4)), centres_of(1, 4), recording(valleys)
    first = cbbgpu.minimize_batch(fun, x0, centres, jac=True, method=cbbgpu.LBFGS(diagonal=False), maxiter=1, gtol=0)
    fun.points.clear()
    cbbgpu.minimize_batch(fun, x0, centres, jac=True, method=cbbgpu.LBFGS(diagonal=False), maxiter=2, gtol=0)
    s, y = (first.x - x0)[0], (first.jac - valleys(x0, centres)[1])[0]
    left = np.eye(4) - np.outer(s, y) / (s @ y)
    inverse = (s @ y) / (y @ y) * left @ left.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(fun.points[first.nfev[0]][0], first.x[0] - inverse @ first.jac[0], rtol=1e-12)


BOWL = bowl(np.array([1.0, 7, 30]), 2.0)
FATES = [
    (BOWL, Status.CONVERGED),
    (lambda x: (np.nan, x), Status.NOT_FINITE_AT_START),
    (lambda x: (1.0, np.r_[x[:2], np.inf]), Status.NOT_FINITE_AT_START),
    (lambda x: (x.sum(), np.ones(3)), Status.UNBOUNDED),
    (lambda x: (-np.exp(x).sum(), -np.exp(x)), Status.UNBOUNDED),
    (lambda x: (BOWL(x)[0], -BOWL(x)[1]), Status.BAD_GRADIENT),
    (lambda x: (BOWL(x)[0] + (0 if x.max() <= 0.5 else np.nan), BOWL(x)[1]), Status.NOT_FINITE),
    (lambda x: (np.sum(10 * x - np.log(x)), 10 - 1 / x), Status.CONVERGED),
    (lambda x: (np.sum(x**4), 4 * x**3), Status.CONVERGED),
    (lambda x: (np.sum(1 / x), -1 / x**2), Status.CONVERGED),
    (lambda x: (1e12 + rosenbrock(x)[0], rosenbrock(x)[1]), Status.CONVERGED),
]


@USUAL
@pytest.mark.parametrize("drop", [True, False])
def test_a_row_that_fails_gets_its_status_and_harms_no_other(side, drop):
    functions, statuses = zip(*FATES, strict=True)
    fun, x0 = recording(row_by_row(functions)), np.full((len(FATES), 3), 0.5)
    result = solve_batch(side, fun, x0, np.arange(len(FATES)), drop=drop)
    assert [Status(value) for value in result.status] == list(statuses)
    assert all(np.isfinite(points).all() for points in fun.points)
    assert (len(fun.points[-1]) < len(FATES)) == drop
    np.testing.assert_array_equal(result.x[0], solve_batch(side, fun, x0[:1], np.arange(1)).x[0])
    np.testing.assert_allclose(result.x[[0, 7, 8, 10]], np.outer([2, 0.1, 0, 1], np.ones(3)), atol=1e-5)
    np.testing.assert_array_equal(result.fun, fun(result.x, range(len(FATES)))[0])


@USUAL
def test_each_row_has_its_own_budget_and_tolerance(side):
    centres, fun = centres_of(6, 3) * np.geomspace(0.01, 10, 6)[:, None], recording(valleys)
    x0, first = np.zeros((6, 3)), np.abs(valleys(0 * centres, centres)[1]).max(axis=1)
    for maxfun in (1, 2, 6):
        fun.points.clear()
        result = solve_batch(side, fun, x0, centres, maxfun=maxfun)
        assert (len(fun.points), set(result.nfev), set(result.status)) == (maxfun, {maxfun}, {Status.MAXFUN})
        np.testing.assert_array_equal(result.fun, valleys(result.x, centres)[0])
    for maxiter in (0, 3):
        result = solve_batch(side, fun, x0, centres, maxiter=maxiter)
        assert (set(result.nit), set(result.status)) == ({maxiter}, {Status.MAXITER})
    assert set(solve_batch(side, fun, x0, centres, max_time=0).status) == {Status.MAX_TIME}
    for options, tolerance in (({"gtol": 0.1}, 0.1), ({"rtol": 1e-3}, 1e-3 * first)):
        result = solve_batch(side, fun, x0, centres, **options)
        earlier = solve_batch(side, fun, x0, centres, maxiter=result.nit.max() - 1, **options)
        assert result.success.all()
        assert (np.abs(result.jac).max(axis=1) <= tolerance).all()
        assert not earlier.success.all()


@USUAL
def test_a_tolerance_out_of_reach_ends_soon_at_an_accurate_x(side):
    centres = centres_of(4, 3)
    result = solve_batch(side, lambda x, c: valleys(x + 0.1, c), np.zeros((4, 3)), centres + 1e-17, gtol=0)
    assert ((result.status == Status.PRECISION) | (result.grad_norm == 0)).all()
    assert result.nfev.max() < 300
    np.testing.assert_allclose(result.x + 0.1, centres, atol=1e-14)


@USUAL
def test_pieces_and_dropping_change_no_row(side):
    centres = centres_of(23, 3) * np.geomspace(0.01, 10, 23)[:, None]
    bounds, fun = (0.9 * centres[::-1], None), recording(valleys)
    whole = solve_batch(side, valleys, np.zeros((23, 3)), centres, bounds=bounds, drop=False)
    pieces = solve_batch(side, fun, np.zeros((23, 3)), centres, bounds=bounds, batch_size=10, drop=True)
    assert max(map(len, fun.points)) == 10
    for name in ("x", "fun", "jac", "grad_norm", "status", "nit", "nfev"):
        np.testing.assert_array_equal(getattr(pieces, name), getattr(whole, name))


@USUAL
def test_a_restart_ends_at_once_and_the_unit_of_f_changes_no_bit(side):
    centres = centres_of(8, 3)
    first = solve_batch(side, valleys, np.zeros((8, 3)), centres)
    again = solve_batch(side, valleys, first.x, centres)
    assert again.success.all()
    assert again.nfev.max() <= 4 + 2 * 3  # with two conjugate probes for each variable
    scaled = solve_batch(side, lambda *args: [2.0**-70 * part for part in valleys(*args)], np.zeros((8, 3)), centres)
    np.testing.assert_array_equal(np.c_[scaled.x, scaled.nfev], np.c_[first.x, first.nfev])


@USUAL
def test_no_search_accepts_a_point_above_one_that_it_has_tried(side):
    centres = np.random.default_rng(0).uniform(1, 30, (40, 3))

    def wells(x, centres):
        bell, ramp = 5 * np.exp(-((x - centres) ** 2) / 18), np.tanh(x / 3)
        return np.sum(-bell - 3 * ramp, axis=1), bell * (x - centres) / 9 - (1 - ramp**2)

    fun = recording(wells)
    result = solve_batch(side, fun, np.zeros((40, 3)), centres, gtol=1e-6, drop=False)
    assert (result.fun <= np.min([wells(x, centres)[0] for x in fun.points], axis=0) + 1e-8).all()


@pytest.mark.parametrize("side", ["numpy-portable", "numpy-fused"], indirect=True)
def test_float32_fits_whose_variables_differ_a_millionfold(side):
    batch = workloads.diffusion(200, 1, units=(1e3, 1, 1e-3, 1e-3))
    fun = recording(lambda *args: batch.fun(np, *args))
    single = solve_batch(side, fun, batch.x0.astype("float32"), batch.args[0].astype("float32"), bounds=batch.bounds)
    assert all(((batch.bounds[0] <= x) & (x <= batch.bounds[1])).all() for x in fun.points)
    double = solve_batch(side, fun, batch.x0, *batch.args, bounds=batch.bounds)
    assert np.mean(single.success & (single.fun < 1.001 * double.fun)) >= 0.99


@USUAL
def test_an_objective_that_reuses_its_buffers_or_returns_x(side):
    x0, buffers = side.array(centres_of(4, 3)), (side.array(np.zeros(4)), side.array(np.zeros((4, 3))))

    def reusing(x):
        buffers[0][...], buffers[1][...] = (x * x).sum(axis=1) / 2, x
        return buffers

    for fun in (reusing, lambda x: ((x * x).sum(axis=1) / 2, x)):
        result = cbbgpu.minimize_batch(fun, x0, jac=True, kernels=side.kernels, drop=False, gtol=1e-9).to_numpy()
        assert result.success.all()
        np.testing.assert_array_equal(result.jac, result.x)


def test_all_threads_give_the_bits_of_one(monkeypatch):
    centres, results = centres_of(9000, 3), []
    for threads in (1, 3):
        monkeypatch.setattr("cbbgpu._kernels.cpu.threads.thread_count", lambda threads=threads: threads)
        results.append(solve_batch(Side("numpy-fused"), valleys, 0 * centres, centres).x)
    np.testing.assert_array_equal(*results)


@pytest.mark.gpu
def test_one_launch_between_calls_and_an_occasional_wait(softgpu, cupy):
    gaps, left, centres = [], {}, cupy.asarray(centres_of(50, 3))

    def fun(x):
        gaps.append({name: value - left.get(name, 0) for name, value in softgpu.counters().items()})
        answer = cupy.cosh(x - centres).sum(axis=1), cupy.sinh(x - centres)
        left.update(softgpu.counters())
        return answer

    assert cbbgpu.minimize_batch(fun, 5 * centres, jac=True, drop=False).success.all()
    assert {(gap["launches"], gap["h2d_bytes"]) for gap in gaps[2:]} == {(1, 0)}
    assert sum(gap["syncs"] for gap in gaps[2:]) <= len(gaps) / 4
    assert max(gap["d2h_bytes"] for gap in gaps[2:]) == 4


@USUAL
@pytest.mark.parametrize("unit", [1e-17, 1e-24, 1e17])
def test_float32_fluxes_whose_square_it_cannot_hold(side, unit):
    rng = np.random.default_rng(0)
    times = np.linspace(0, 3, 12, dtype="float32")
    truth = (rng.uniform(1, 2, (20, 3)) * [unit, 1, unit]).astype("float32")
    noise = np.float32(unit / 100)

    def chi_squared(x, counts):
        decay = np.exp(-x[:, 1:2] * times)
        r = (x[:, :1] * decay + x[:, 2:] - counts) / noise
        slopes = decay / noise, -x[:, :1] / noise * times * decay, 1 / noise
        return (r * r).sum(axis=1) / 2, np.stack([(r * slope).sum(axis=1) for slope in slopes], axis=1)

    counts = truth[:, :1] * np.exp(-truth[:, 1:2] * times) + truth[:, 2:]
    result = solve_batch(side, chi_squared, np.float32([[unit, 1, unit]]), counts)
    assert result.success.all()
    np.testing.assert_allclose(result.x, truth, rtol=1e-3)


@USUAL
def test_a_bound_that_is_not_finite_fails_its_row_alone(side):
    centres = centres_of(5, 3)
    lower = 0.5 * centres
    lower[1, 2] = np.nan
    lower[3, 0] = np.inf
    result = solve_batch(side, valleys, np.ones((1, 3)), centres, bounds=(lower, 5))
    assert result.status.tolist() == [0, Status.NOT_FINITE_AT_START, 0, Status.NOT_FINITE_AT_START, 0]
    np.testing.assert_allclose(result.x[::2], centres[::2], rtol=1e-6)


def counted_batch(softgpu, cupy, rows, **options):
    """The rows in each call, and the launches of each kernel outside the objective."""
    sizes, theirs = [], Counter()
    centres = centres_of(rows, 3) * np.geomspace(0.01, 30, rows)[:, None]

    def fun(x, centres, *_):
        before = Counter(softgpu.kernel_launches())
        sizes.append(len(x))
        answer = tuple(map(cupy.asarray, valleys(x.get(), centres.get())))
        theirs.update(Counter(softgpu.kernel_launches()) - before)
        return answer

    softgpu.reset()
    result = cbbgpu.minimize_batch(fun, 0 * centres, centres, jac=True, backend="cupy", bounds=(-1, None), **options)
    ours = Counter(softgpu.kernel_launches()) - theirs
    np.testing.assert_allclose(result.to_numpy().x, centres, rtol=1e-5)
    return sizes, ours


@pytest.mark.gpu
def test_a_small_batch_has_few_kernels_and_launches_and_drops_no_row(softgpu, cupy):
    sizes, launches = counted_batch(softgpu, cupy, 60)
    assert set(sizes) == {60}
    assert len(launches) <= 9  # with those that a first solve runs to try the device
    assert launches.total() <= len(sizes) + 8


@pytest.mark.gpu
def test_a_drop_takes_ten_launches_and_happens_where_the_data_is_large(softgpu, cupy):
    sizes, launches = counted_batch(softgpu, cupy, 600, drop=True)
    assert len(set(sizes)) > 2
    assert len(launches) <= 12
    assert launches.total() <= len(sizes) + 8 + 10 * (len(set(sizes)) - 1)

    assert len(set(counted_batch(softgpu, cupy, 60, shared=cupy.empty(200_000))[0])) > 1


@pytest.mark.gpu
def test_the_state_can_live_in_another_librarys_memory(cupy):
    pool = cupy.cuda.MemoryPool()
    centres = cupy.asarray(centres_of(4, 3))

    def allocate(size):
        block = pool.malloc(size)
        return block.ptr, block

    def fun(x):
        assert pool.used_bytes() > 20 * x.nbytes or not x.any()
        return cupy.cosh(x - centres).sum(axis=1), cupy.sinh(x - centres)

    with allocating_with(backend_of(centres), allocate):
        result = cbbgpu.minimize_batch(fun, cupy.zeros((4, 3)), jac=True, gtol=1e-9).to_numpy()
    np.testing.assert_allclose(result.x, centres.get())
    assert pool.used_bytes() == 0
