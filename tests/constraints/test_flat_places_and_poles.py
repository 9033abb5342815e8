"""Constraints whose slope vanishes, or has no limit, where f pulls x."""

import numpy as np
import pytest

import cbbgpu
from cbbgpu import Constraint, Status


def volumes(sides):
    return sides.prod(axis=0)


def volumes_vjp(sides, v):
    return v * np.stack([volumes(np.delete(sides, index, axis=0)) for index in range(len(sides))])


def cheapest_boxes(costs, start, shortest=0, **options):
    """Each column is a box of volume at least 1. Returns the result, and the least cost by the AM-GM inequality."""
    result = cbbgpu.minimize(
        lambda sides: ((costs * sides).sum(), costs),
        np.full_like(costs, start),
        jac=True,
        bounds=(shortest, None),
        constraints=Constraint(volumes, lower=1, vjp=volumes_vjp),
        **options,
    )
    return result, len(costs) * (volumes(costs) ** (1 / len(costs))).sum()


@pytest.mark.parametrize("method", ["acbb", "lbfgs"])
@pytest.mark.parametrize("start", [1.2, 3, 10])
@pytest.mark.parametrize("costs", [[1.0, 2], [0.5, 1, 1.7]])
def test_a_first_step_into_a_flat_corner_is_taken_back(method, start, costs):
    result, least = cheapest_boxes(np.array(costs), start, method=method)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-6)


@np.errstate(all="ignore")
@pytest.mark.parametrize("method", ["acbb", "abbmin", "lbfgs"])
@pytest.mark.parametrize("start", [0.5, 1.2, 3, 1e12])
def test_boxes_that_collapse_give_no_false_verdict(method, start, dtype):
    for seed in range(5):
        costs = np.random.default_rng(seed).uniform(0.5, 2, (2, 50)).astype(dtype)
        result, least = cheapest_boxes(costs, start, method=method, maxfun=400)
        assert result.status != Status.UNBOUNDED
        assert not result.success or result.fun == pytest.approx(least, rel=1e-3)


def test_boxes_that_collapse_in_turn_raise_the_penalties():
    costs = np.random.default_rng(2).uniform(0.5, 2, (2, 500))
    result, least = cheapest_boxes(costs, 10, shortest=0.1, method="lbfgs", maxfun=10_000)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_way_may_lead_past_a_pole(seed, dtype):
    """The cheapest x with a geometric mean of 1. The first round ends with some variables next to 0."""
    costs = np.random.default_rng(seed).lognormal(0, 1, 300).astype(dtype)
    mean = Constraint(lambda x: np.log(x).mean(), lower=0, vjp=lambda x, v: v / x / x.size)
    options = {"jac": True, "bounds": (1e-9, None), "constraints": mean, "method": "lbfgs"}
    result = cbbgpu.minimize(lambda x: (costs @ x, costs), np.full(300, 5, dtype), **options)
    assert result.success
    assert result.fun == pytest.approx(300 * np.exp(np.log(costs).mean()), rel=1e-5)
