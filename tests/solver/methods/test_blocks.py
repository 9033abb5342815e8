"""L-BFGS learns the scale of a block of variables: a leaf of a nest, or a run of a flat x."""

import json
import os
from functools import partial

import numpy as np
import pytest
import scipy.ndimage
import two_units
from commands import ROOT, output
from passes import arguments, run
from two_units import nested, posed

import cbbgpu
from cbbgpu._kernels import Kernels
from cbbgpu._solver.methods.blocks import block_factors

SIZE = 3001
# Each with its start, and its bounds in natural units.
CASES = {
    "product": (two_units.product(SIZE), 1.0, None),
    "product from 0": (two_units.product(SIZE), 0.0, None),
    "product in a box": (two_units.product(SIZE), 1.0, (1.0, 1.6)),
    "quadratic": (two_units.quadratic(SIZE), 0.0, None),
    "separate quadratics": (two_units.quadratic(SIZE, coupling=0), 0.0, None),
    "gain": (two_units.gain(SIZE), 1.0, None),
    "gain from 0": (two_units.gain(SIZE), 0.0, None),
}


def stop_below(goal):
    def callback(state):
        if float(state.fun) <= goal:
            raise StopIteration

    return callback


def goal_of(problem, start=1.0, bounds=None, error=1e-8):
    fun, x0, _ = posed(problem, 1.0, start)
    least = cbbgpu.minimize(fun, x0, jac=True, method="lbfgs", bounds=bounds, gtol=1e-7).fun
    return least + error * abs(least)


def evaluations(case, unit, goal, dtype="float64", as_nest=False, method="lbfgs"):
    problem, start, box = CASES[case]
    fun, x0, units = posed(problem, unit, start, dtype)
    bounds = box and tuple(side * units for side in box)
    if as_nest:
        bounds = bounds and tuple(nested(fun, side, SIZE)[1] for side in bounds)
        fun, x0 = nested(fun, x0, SIZE)
    options = {"method": method, "bounds": bounds, "gtol": 0, "maxfun": 600, "callback": stop_below(goal)}
    result = cbbgpu.minimize(fun, x0, jac=True, **options)
    return result.nfev if result.fun <= goal else np.inf


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("as_nest", "most"), [(True, 4), (False, 10)])
def test_a_block_in_another_unit_costs_little(case, dtype, as_nest, most):
    error, widest = (1e-8, 1e9) if dtype == "float64" else (1e-4, 1e6)
    goal = goal_of(*CASES[case], error)
    natural = evaluations(case, 1.0, goal, dtype, as_nest)
    assert natural < 100
    for unit in (1 / widest, 1e-3, 1 / 30, 30, 1e3, widest):
        assert evaluations(case, unit, goal, dtype, as_nest) <= most * natural, unit


@pytest.mark.parametrize("unit", [1e-24, 1e24])
@pytest.mark.parametrize("case", ["product", "quadratic"])
def test_the_diagonal_has_room_for_24_orders_of_magnitude(case, unit):
    assert evaluations(case, unit, goal_of(*CASES[case]), as_nest=True) < 300


@pytest.mark.parametrize("as_nest", [False, True])
def test_diagonal_false_turns_it_off(as_nest):
    goal = goal_of(*CASES["product"])
    assert evaluations("product", 1e3, goal, as_nest=as_nest, method=cbbgpu.LBFGS(diagonal=False)) == np.inf


def test_every_kernel_set_learns_the_blocks(any_side):
    problem = two_units.product(600)
    goal = goal_of(problem)
    fun, x0, _ = posed(problem, 1e-6)
    assert any_side.solve(fun, x0, method="lbfgs", gtol=0, maxfun=70).fun <= goal


def test_a_power_of_two_in_f_changes_no_bit(side):
    fun, x0, _ = posed(two_units.product(600), 1e4)
    options = {"method": "lbfgs", "gtol": 0, "maxiter": 12}
    scaled = side.solve(lambda x: tuple(2.0**37 * each for each in fun(x)), x0, **options)
    np.testing.assert_array_equal(scaled.x, side.solve(fun, x0, **options).x)


@pytest.mark.parametrize("interruption", [1, 2, 9, 16])
def test_a_resumed_solve_has_the_same_bits(side, tmp_path, interruption):
    fun, x0, _ = posed(two_units.product(100), 1e-5)
    options = {"method": "lbfgs", "gtol": 0, "checkpoint": tmp_path / "saved"}
    whole = side.solve(fun, x0, maxiter=22, **options)
    side.solve(fun, x0, maxiter=interruption, **options)
    resumed = side.solve(fun, x0, maxiter=22, resume=True, **options)
    np.testing.assert_array_equal(resumed.x, whole.x)


def test_the_bits_do_not_depend_on_the_threads():
    script = f"""
import hashlib, sys
sys.path.insert(0, {str(ROOT / "tests" / "support")!r})
import cbbgpu, two_units
fun, x0, _ = two_units.posed(two_units.product(150_001), 1e5)
result = cbbgpu.minimize(fun, x0, jac=True, method="lbfgs", kernels="fused", gtol=0, maxiter=25)
print(hashlib.sha256(result.x).hexdigest())
"""
    unlimited = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    digests = {output("-c", script, env=unlimited | {"NUMBA_NUM_THREADS": threads}) for threads in ("1", "3")}
    assert len(digests) == 1


def test_leaves_may_be_complex_scalar_or_empty():
    curvatures = np.geomspace(1, 30, 500)
    units = {"empty": 1.0, "field": 1e-6, "number": 1e5, "plain": 1.0}
    weights = {"empty": np.ones(0), "field": curvatures, "number": np.array(3.0), "plain": curvatures}

    def fun(x):
        errors = {name: x[name] / units[name] - (1 + 2j) for name in x}
        f = sum(np.sum(weights[name] * np.abs(errors[name]) ** 2) for name in x) / 2
        return f, {name: weights[name] * errors[name] / units[name] for name in x}

    x0 = {name: np.zeros_like(each, complex) for name, each in weights.items()}
    assert cbbgpu.minimize(fun, x0, jac=True, method="lbfgs", gtol=0, maxfun=150).fun < 1e-10


def test_a_nest_of_very_many_leaves_is_searched_as_a_flat_x():
    problem = two_units.product(500)
    flat, x0, _ = posed(problem, 1e6)

    def fun(x):
        f, g = flat(np.concatenate([x[index] for index in range(50)]))
        return f, dict(enumerate(np.split(g, 50)))

    result = cbbgpu.minimize(fun, dict(enumerate(np.split(x0, 50))), jac=True, method="lbfgs", gtol=0, maxfun=80)
    assert result.fun <= goal_of(problem)


def test_only_a_lag_beyond_chance_rescales_a_block():
    assert block_factors([10**6, 10**6], [0.6, 0.4], [0.3, 0.7]) is None
    assert block_factors([10**6, 1], [0.5, 0.5], [0.999, 0.001]) is None
    assert block_factors([10**6, 10**6], [1.0, 0.0], [0.5, 0.5]) is None
    stiff, neglected = block_factors([10**6, 10**6], [1.0, 1e-10], [1.0, 1e-16])
    assert neglected / stiff == pytest.approx(500, rel=0.01)
    assert neglected * stiff == pytest.approx(1)


def banded_deblurring(seed, dtype):
    """A picture of 40 by 40 with dark bands above and below, which look like blocks and are none."""
    random = np.random.default_rng(seed)
    blur = partial(scipy.ndimage.gaussian_filter, sigma=1 + seed % 3 / 4, mode="constant")
    picture = np.pad(0.2 + blur(random.random((28 - 4 * (seed % 4), 40))), [(6 + 2 * (seed % 4),) * 2, (0, 0)])
    seen = (blur(picture) + 0.01 * random.standard_normal((40, 40))).astype(dtype)

    def fun(x):
        error = blur(x) - seen
        return float(np.sum(error * error) + 0.01 * np.sum(x * x)) / 2, blur(error) + x / 100

    return fun, seen


@pytest.mark.parametrize(("start", "bounds"), [(0, None), (0, (0, None)), (1, (0, None))])
def test_the_features_of_a_picture_cost_nothing(dtype, start, bounds):
    for seed in range(12):
        fun, seen = banded_deblurring(seed, dtype)
        methods = "lbfgs", cbbgpu.LBFGS(diagonal=False)
        learnt, plain = (cbbgpu.minimize(fun, start * seen, jac=True, method=m, bounds=bounds) for m in methods)
        assert learnt.success
        assert learnt.nfev < 1.3 * plain.nfev, seed


def test_a_block_that_stayed_on_its_bound_shows_no_lag(side):
    values = arguments(0, 6, "float64", 1, 1, "scalar") | {"edges": np.array([0, 3, 6]), "l1": None}
    values |= {"x": np.full(6, -0.5), "z": np.repeat([-0.5, 0], 3), "g_new": -np.ones(6), "diagonal": np.ones(6, "f")}
    assert run(side, Kernels.measure_pairs, values)[1]["part_qq"].tolist() == [0, 3 * values["g_scale"] ** 2]


@pytest.mark.parametrize("floor", [1e-8, 1e-12])
def test_variables_on_a_tiny_bound_under_a_logarithm_are_no_block(tmp_path, floor):
    counts = np.random.default_rng(0).poisson(3, 60) + 1.0
    x0 = np.where(np.arange(60) // 5 == 4, 0, 1.0)

    def fun(x):
        return np.sum(x - counts * np.log(x)), 1 - counts / x

    options = {"jac": True, "method": "lbfgs", "bounds": (floor, None), "checkpoint": tmp_path / "saved"}
    result = cbbgpu.minimize(fun, x0, checkpoint_every=0, **options)
    np.testing.assert_allclose(result.x, counts, rtol=1e-4)
    with np.load(tmp_path / "saved") as saved:
        assert json.loads(saved["header"].item())["state"]["blocks"][0] == [0, 60]
