"""No success while a variable can lower f by itself, whatever its unit; and every solve ends. No tolerance is given."""

import numpy as np
import pytest
from batches import solve_batch, solve_together
from draws import BOUNDED_OR_L1, FREE, Draw, MixedDraw, beside_a_held_one, boxed
from fits import FITS, decay_from_zero, emission_line, poisson_with_an_empty_group, raman_lines
from functions import recording
from sides import Side, marked, with_bounds

import cbbgpu
from cbbgpu import Status

NUMPY_SIDES = pytest.mark.parametrize("side", ["numpy-portable", "numpy-fused"], indirect=True)
BATCH_SIDES = pytest.mark.parametrize("side", marked(["numpy-portable", "numpy-fused", "cupy-fused"]), indirect=True)


@NUMPY_SIDES
@pytest.mark.parametrize("kind", [Draw, MixedDraw])
def test_minimize_and_a_batch_give_the_same_verdicts(side, dtype, kind):
    """With -s it prints how often both succeed."""
    count = 360 if side.kernels == "fused" else 60
    draws = [kind(seed, dtype, [*FREE, boxed, beside_a_held_one]) for seed in range(3000, 3000 + count)]
    both = in_a_batch = 0
    for draw, x, status, _ in solve_together(side, draws, [draw.options["bounds"] for draw in draws], maxfun=1500):
        alone = cbbgpu.minimize(draw.fun, draw.x0, method="lbfgs", maxfun=1500, **draw.options)
        assert not (alone.success and draw.is_false(alone.x)), draw
        assert not (status == Status.CONVERGED and draw.is_false(x)), draw
        in_a_batch += status == Status.CONVERGED
        both += alone.success and status == Status.CONVERGED
    print(f"\n{kind.__name__}, {dtype}: both succeed on {both} of {count}")
    assert in_a_batch >= int(0.99 * count)
    assert both >= int((0.99 if kind is Draw else 0.96) * count)


@pytest.mark.parametrize("method", ["acbb", "abbmin", "spg", "cg", "lbfgs", cbbgpu.LBFGS(pairs=1, diagonal=False)])
def test_no_method_succeeds_falsely_in_mixed_units(method, dtype):
    shapes, successes = FREE + BOUNDED_OR_L1 * (method != "cg"), 0
    for seed in range(4000, 4042):
        draw = MixedDraw(seed, dtype, shapes, copies=1 + 9 * (seed % 3 == 0))
        result = cbbgpu.minimize(draw.fun, draw.x0, method=method, maxfun=600, **draw.options)
        assert not (result.success and draw.is_false(result.x)), draw
        successes += result.success
    assert successes > 21  # most of them, though all but one of these methods cannot learn the units


@pytest.mark.parametrize("make", FITS)
def test_fits_in_physical_units(make):
    """ACBB cannot learn the units, and the Raman lines have too many of them for its Newton steps to make up."""
    plain_successes = 0
    for fit in map(make, range(6)):
        quick, plain = (
            cbbgpu.minimize(fit.fun, fit.x0, jac=True, bounds=fit.bounds, method=method, maxfun=1500)
            for method in ("lbfgs", "acbb")
        )
        assert (quick.success, fit.is_solved(quick.x)) == (True, True)
        assert fit.is_solved(plain.x) or not plain.success
        plain_successes += plain.success
    assert plain_successes >= 3 or make is raman_lines


@BATCH_SIDES
@pytest.mark.parametrize("make", FITS)
def test_the_same_fits_in_a_batch(side, make):
    fits = [make(seed) for seed in range(40 if side.library == "numpy" else 2)]
    fits = fits[:6] if "likelihood" in make.__name__ else fits  # their data grow with the seed
    for fit, x, status, nfev in solve_together(side, fits, [fit.bounds for fit in fits]):
        assert (status, fit.is_solved(x)) == (Status.CONVERGED, True)
        assert nfev < 600


@pytest.mark.parametrize("make", [emission_line, decay_from_zero])
def test_a_gain_sends_every_method_on_with_every_kernel_set(any_solver, make):
    fit = make(1)
    result = any_solver.solve(fit.fun, fit.x0, history=True)
    assert (result.success, fit.is_solved(result.x)) == (True, True)
    assert result.history.fun[-1] == result.fun


def two_maps(unit, size=300):
    """u is in this unit, and v in its inverse. With a = b = 1.5 the least f is 0, there."""

    def fun(x):
        u, v = x[:size] / unit, x[size:] * unit
        product, steps = u * v - 2.25, [w - np.roll(w, 1) for w in (u, v)]
        f = (product @ product + (u - 1.5) @ (u - 1.5) + sum(each @ each for each in steps)) / 2
        bends = [each - np.roll(each, -1) for each in steps]
        return f, np.r_[(product * v + u - 1.5 + bends[0]) / unit, (product * u + bends[1]) * unit]

    units = np.repeat([unit, 1 / unit], size)
    return fun, units * np.random.default_rng(0).uniform(0.8, 1.2, 2 * size), units


@pytest.mark.parametrize("method", ["acbb", "cg", cbbgpu.LBFGS(diagonal=False)])
def test_a_method_that_cannot_rescale_ends_soon_and_names_the_cure(method):
    fun, x0, units = two_maps(1e5)
    result = cbbgpu.minimize(fun, x0, jac=True, method=method)
    assert (result.status, result.nfev < 3000) == (Status.BADLY_SCALED, True)
    assert all(words in result.message for words in ("units", 'method="lbfgs"', "precondition="))
    for cure in ({"method": "lbfgs"}, {"method": method, "precondition": units**2}):
        cured = cbbgpu.minimize(fun, x0, jac=True, **cure)
        assert (cured.success, cured.nfev < 500) == (True, True)
        np.testing.assert_allclose(cured.x / units, 1.5, rtol=1e-4)


@pytest.mark.parametrize("method", ["acbb", "abbmin"])
def test_nor_does_it_wander_once_its_steps_have_seen_both_units(method):
    fun, x0, _ = two_maps(1e3)
    result = cbbgpu.minimize(fun, x0, jac=True, method=method, maxfun=6000)
    assert result.status == Status.BADLY_SCALED


@with_bounds
@pytest.mark.parametrize("weight", [0, 0.5])
def test_with_bounds_and_l1(solver, weight):
    units, centre = np.array([1e-8, 1e-8, 1e7, 1e7, 1e7]), np.array([2, -0.2, 3, -2, 0.1])
    fun = lambda x: (np.sum((x / units - centre) ** 2) / 2, (x / units - centre) / units)  # noqa: E731
    result = solver.solve(fun, units, bounds=(-units, 2.2 * units), penalty=cbbgpu.L1(weight / units))
    assert result.success
    shrunk = np.sign(centre) * np.maximum(np.abs(centre) - weight, 0)
    np.testing.assert_allclose(result.x / units, np.clip(shrunk, -1, 2.2), atol=1e-5)


def test_with_a_nest_of_complex_leaves(family):
    def fun(x):
        near, far = x["near"] * 1e9 - (2 + 1j), x["far"] / 1e9 - (1 - 3j)
        return np.sum(np.abs(near) ** 2 + np.abs(far) ** 2) / 2, {"near": near * 1e9, "far": far / 1e9}

    result = cbbgpu.minimize(fun, {"near": np.full(3, 1e-9j), "far": np.full(3, 1e9j)}, jac=True, method=family)
    assert result.success
    np.testing.assert_allclose([result.x["near"] * 1e9, result.x["far"] / 1e9], [[2 + 1j] * 3, [1 - 3j] * 3], rtol=1e-5)


@pytest.mark.parametrize("method", ["acbb", "lbfgs", "cg"])
def test_a_stop_in_or_after_a_gain_is_resumed_to_the_same_bits(tmp_path, method):
    fit = emission_line(1)
    unbroken = cbbgpu.minimize(fit.fun, fit.x0, jac=True, method=method, history=True)
    assert {"probe", "newton"} & set(unbroken.history.rule)
    options = {"jac": True, "method": method, "checkpoint": tmp_path / "c", "resume": True}
    for budget in range(1, unbroken.nfev):
        fun = recording(fit.fun)
        assert cbbgpu.minimize(fun, fit.x0, maxfun=budget, **options).nfev <= budget
    resumed = cbbgpu.minimize(fit.fun, fit.x0, **options)
    assert (resumed.status, resumed.nfev, resumed.x.tolist()) == (unbroken.status, unbroken.nfev, unbroken.x.tolist())


def test_maxiter_holds_among_probes():
    fit = poisson_with_an_empty_group(1)
    for maxiter in range(20, 120, 9):
        ((_, _, _, nfev),) = solve_together(Side("numpy-fused"), [fit], [None], maxiter=maxiter)
        assert nfev < 5 * maxiter
        assert cbbgpu.minimize(fit.fun, fit.x0, jac=True, method="lbfgs", maxiter=maxiter).nit <= maxiter


def inversion_recovery(x, data):
    times = np.geomspace(50, 5000, 10, dtype=x.dtype)
    decay = np.exp(-times / x[:, 2:])
    residual = x[:, :1] - x[:, 1:2] * decay - data
    by_lifetime = -x[:, 1] / x[:, 2] ** 2 * (residual * times * decay).sum(axis=1)
    return (residual**2).sum(axis=1) / 2, np.c_[residual.sum(axis=1), -(residual * decay).sum(axis=1), by_lifetime]


def test_a_fit_to_noise_alone_ends(dtype):
    """Its least f may lie at infinity, at the end of a curved valley."""
    noise, x0 = np.random.default_rng(0).normal(0, 15, (300, 10)).astype(dtype), np.array([1e3, 2e3, 1e3], dtype)
    result = solve_batch(Side("numpy-fused"), inversion_recovery, np.tile(x0, (300, 1)), noise)
    assert 300 < result.nfev.max() <= 2000
    for data in noise[np.argsort(result.nfev)[-4:]]:
        fun = lambda x, data=data: [part[0] for part in inversion_recovery(x[None], data)]  # noqa: E731
        assert Side("numpy-portable-lbfgs").solve(fun, x0).nfev <= 2000


def test_a_wrong_adjoint_ends_soon():
    places = np.arange(200)
    forward, adjoint = (
        np.exp(-((places[:, None] - places) ** 2) / 2 / s**2) / (2 * np.pi) ** 0.5 / s for s in (2, 2.5)
    )
    for seed in range(24):
        data = np.random.default_rng(seed).standard_normal(200)

        def fun(x, data=data):
            residual = forward @ x - data
            return residual @ residual / 2 + 0.005 * x @ x, adjoint @ residual + 0.01 * x

        assert cbbgpu.minimize(fun, np.zeros(200), jac=True, maxfun=3000).nfev < 1200
