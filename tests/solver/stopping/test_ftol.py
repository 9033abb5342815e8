"""`ftol`, and an objective whose noise makes it the right tolerance."""

import re

import numpy as np
import pytest
from batches import solve_batch
from sides import Side

import cbbgpu
from cbbgpu import Status
from tests.corpus import rough


def bowl(size, unit=1.0):
    """Its least f is 1, at x = 3 units."""
    curvatures = np.geomspace(1e-2, 1, size)

    def fun(x):
        offset = x / unit - 3
        return 1 + np.sum(curvatures * offset**2, axis=-1) / 2, curvatures * offset / unit

    return fun


@pytest.mark.parametrize("size", [20, 500])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("ftol", [1e-2, 1e-5])
def test_it_leaves_that_share_of_f_in_any_unit_for_fewer_evaluations(family, size, unit, ftol):
    loose, tight = (
        cbbgpu.minimize(bowl(size, unit), np.full(size, unit), jac=True, method=family, ftol=each)
        for each in (ftol, None)
    )
    assert loose.success
    assert loose.fun - 1 <= ftol
    assert loose.nfev < tight.nfev


def test_in_a_batch(side):
    loose, tight = (solve_batch(side, bowl(70), np.ones((2, 70)), ftol=ftol) for ftol in (1e-3, None))
    assert loose.success.all()
    assert (loose.fun - 1).max() <= 1e-3
    assert loose.nfev.max() < tight.nfev.min()


def test_with_constraints():
    """Half of the way along the first variable, whose curvature is 0.01."""
    half = cbbgpu.Constraint(lambda x: x[0], upper=1.5, vjp=lambda x, v: v * np.eye(80)[0])
    result = cbbgpu.minimize(bowl(80), np.ones(80), jac=True, method="lbfgs", constraints=half, ftol=1e-3)
    assert result.success
    assert result.fun == pytest.approx(1 + 0.01 * 1.5**2 / 2, rel=1e-3)


@pytest.mark.parametrize("solve", [cbbgpu.minimize, cbbgpu.minimize_batch])
@pytest.mark.parametrize(
    ("options", "words"),
    [({"ftol": value}, "ftol must") for value in (0, -1e-3, 1, np.nan, "1e-3")]
    + [({"ftol": 1e-3, name: 1e-3}, "cannot be combined") for name in ("gtol", "rtol")],
)
def test_what_is_refused(solve, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        solve(bowl(2), np.ones((1, 2)), jac=True, **options)


@pytest.mark.parametrize("seed", range(1, 5))
def test_products_rounded_to_tf32_end_soon_and_are_named(seed):
    case = rough.rounded_products(seed, "float32")
    side = Side("numpy-portable-lbfgs")
    result = side.solve(case.fun, case.x0)
    assert (result.status, result.nfev < 700, case.is_right(result.x)) == (Status.PRECISION, True, True)
    assert all(words in result.message for words in ("TF32", "fp32_precision", "jax_default_matmul_precision"))
    nearby = result.x * np.random.default_rng(0).normal(1, 2e-4, (50, result.x.size))
    scatter = np.std([case.fun(x)[0] for x in nearby])
    assert scatter / 30 < float(re.search(r"noise of about (\S+),", result.message)[1]) < 30 * scatter


def test_a_kink_is_not_called_noise(family):
    def fun(x):
        return np.abs(x - 2).sum() + x @ x / 20, np.sign(x - 2) + x / 10

    result = cbbgpu.minimize(fun, np.linspace(-30, 50, 7), jac=True, method=family)
    assert not result.success
    assert "noise" not in result.message
