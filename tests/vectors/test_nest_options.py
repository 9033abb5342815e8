"""Bounds, L1 weights and diagonals that could be matched to a nest in two ways."""

import collections

import numpy as np
import pytest
from scipy.optimize import Bounds

import cbbgpu
from cbbgpu._nests.structure import leaves_of, mapped

Point = collections.namedtuple("Point", "a b")
A, B = np.zeros(2), np.zeros(3)
UNSORTED = {"sigma": 0.0, "kappa": 0.0, "rho": 0.0}


def solve(x0, **options):
    """Every variable is drawn to -7."""

    def fun(x):
        return sum(np.sum((leaf + 7) ** 2) for leaf in leaves_of(x)) / 2, mapped(lambda leaf: leaf + 7, x)

    return mapped(lambda leaf: round(float(np.mean(leaf)), 5), cbbgpu.minimize(fun, x0, jac=True, **options).x)


@pytest.mark.parametrize("x0", [[A, B], (A, B), Point(A, B), [{"w": A, "b": B}, B]])
@pytest.mark.parametrize(
    "bounds", [[(0, None), (0, None)], ((0, 1), (2, 3)), [[0, 1], [2, 3]], Point((0, None), (1, None))]
)
def test_two_pairs_for_two_entries_are_refused(x0, bounds):
    with pytest.raises(ValueError, match=r"ambiguous.*\{0: \(min, max\), 1: \(min, max\)\}.*\{0: lower, 1: lower\}"):
        solve(x0, bounds=bounds)


@pytest.mark.parametrize(
    ("x0", "bounds", "expected"),
    [
        ([A, B], {0: (0, None), 1: (1, None)}, [0, 1]),
        ([A, B], ({0: 0, 1: 1}, {0: 2, 1: 3}), [0, 1]),
        ([A, B], ([0, 1], [2, 3]), [0, 1]),
        (Point(A, B), (Point(0, 1), Point(2, 3)), [0, 1]),
        ((A, B), ((0, 0), (1, 1)), [0, 0]),  # as pairs, these would fix everything
        ((A, B), ((1, 0), (2, 3)), [1, 0]),  # or be the wrong way round
        ((A, B), ((A, B + 1), (A + 2, B + 3)), [0, 1]),  # or not fit
        ((A, B), [(0, None), (None, 5)], [0, -7]),  # both readings agree
        ([np.zeros(i + 1) for i in range(12)], {i: (i, None) for i in range(12)}, list(range(12))),
    ],
)
def test_bounds_with_one_reading(x0, bounds, expected):
    assert list(solve(x0, bounds=bounds)) == expected


@pytest.mark.parametrize("layers", [[A, B], [A, B, A]])
def test_one_pair_bounds_a_whole_branch(layers):
    assert solve({"layers": layers, "w": A}, bounds={"layers": (0, None), "w": None}) == {
        "layers": [0] * len(layers),
        "w": -7,
    }


@pytest.mark.parametrize(
    ("x0", "options"),
    [
        (UNSORTED, {"bounds": [(0, None), (1, None), (2, None)]}),
        (UNSORTED, {"bounds": np.array([(0, 9), (1, 9), (2, 9)])}),
        (UNSORTED, {"bounds": (np.arange(3), None)}),
        (UNSORTED, {"bounds": Bounds([0, 1, 2], 9)}),
        (UNSORTED, {"penalty": cbbgpu.L1(np.arange(3))}),
        (UNSORTED, {"precondition": np.arange(1, 4)}),
        ({"b": 0.0, "a": 0.0}, {"bounds": [(0, None), (1, None)]}),
        ([B, {"b": A, "a": B}], {"penalty": cbbgpu.L1(np.arange(8))}),
        ({1: A, 0: B}, {"penalty": cbbgpu.L1([1, 2])}),
    ],
)
def test_flat_values_are_refused_where_the_order_of_keys_matters(x0, options):
    with pytest.raises(ValueError, match=r"ambiguous.*sorted\. Give a nest like x0"):
        solve(x0, **options)


@pytest.mark.parametrize(
    ("x0", "options", "expected"),
    [
        (UNSORTED, {"bounds": [(0, None)] * 3}, [0, 0, 0]),
        ({"a": 0.0, "b": 0.0}, {"bounds": [(0, 1), (2, 3)]}, [0, 2]),
        ({"a": 0.0, "b": 0.0, "c": 0.0}, {"penalty": cbbgpu.L1(np.arange(3))}, [-7, -6, -5]),
        ({"b": A, "a": B, "c": 0.0}, {"penalty": cbbgpu.L1(np.r_[np.ones(5), 3])}, [-6, -6, -4]),
    ],
)
def test_and_taken_where_it_does_not(x0, options, expected):
    assert list(solve(x0, **options).values()) == expected


def test_a_complex_weight_in_a_nest():
    with pytest.raises(TypeError, match=r"L1\['a'\] must be real"):
        solve({"a": A}, penalty=cbbgpu.L1({"a": 1j}))


def test_a_flat_projection_is_refused_where_the_keys_have_two_orders():
    def solve(*keys):
        x0, project = dict.fromkeys(keys, 0.0), lambda v: np.array([min(v[keys[0]], 0), v[keys[1]]])
        fun = lambda x: (sum((v - 1) ** 2 for v in x.values()) / 2, {key: v - 1 for key, v in x.items()})  # noqa: E731
        return cbbgpu.minimize(fun, x0, jac=True, project=project)

    assert solve("a", "b").x == pytest.approx({"a": 0, "b": 1})
    with pytest.raises(ValueError, match="result of project is flat, and so ambiguous"):
        solve("b", "a")
