"""An x0 that is a nest of arrays, and the extras of an objective."""

import dataclasses
import pickle
from typing import NamedTuple

import numpy as np
import pytest
from array_api_compat import array_namespace
from functions import START, rosenbrock
from sides import Side, every_side_but, host_copy

import cbbgpu
from cbbgpu._nests.structure import leaves_of, mapped

TARGET = {"w": np.arange(6.0).reshape(2, 3), "layers": [np.array([-1.0, 2]), (np.array(0.5),)]}


def misfit(x, target):
    errors = [a - b for a, b in zip(leaves_of(x), leaves_of(target), strict=True)]
    return sum(array_namespace(e).sum(e * e + e**4 / 2) for e in errors) / 2


def gradient(x, target):
    """Its keys are in another order than x's."""
    slope = lambda a, b: (a - b) + (a - b) ** 3  # noqa: E731
    (v, (s,)), (v0, (s0,)) = x["layers"], target["layers"]
    return {"layers": [slope(v, v0), (array_namespace(s).asarray(slope(s, s0)),)], "w": slope(x["w"], target["w"])}


def solve(side, **options):
    x0, target = (mapped(side.array, nest) for nest in (mapped(np.zeros_like, TARGET), TARGET))
    return cbbgpu.minimize(misfit, x0, (target,), **{"jac": gradient, **side.options, **options})


def assert_nests_close(got, expected):
    assert (list(got), type(got["layers"]), type(got["layers"][1])) == (["w", "layers"], list, tuple)
    for a, b in zip(leaves_of(got), leaves_of(expected), strict=True):
        assert a.shape == np.shape(b)
        np.testing.assert_allclose(host_copy(a), b, atol=1e-6)


@pytest.mark.parametrize("method", ["acbb", "lbfgs"])
def test_the_objective_the_callback_and_the_result_see_the_nest(any_side, method):
    seen = []
    result = solve(any_side, method=method, callback=lambda s: seen.append(mapped(host_copy, [s.x, s.jac])))
    assert result.success
    assert_nests_close(result.x, TARGET)
    assert_nests_close(result.to_numpy().jac, mapped(np.zeros_like, TARGET))
    assert_nests_close(seen[0][1], gradient(seen[0][0], TARGET))
    assert "dict of 3 float64 arrays, 9 values" in repr(pickle.loads(pickle.dumps(result.to_numpy())))


@every_side_but("jax-portable")
def test_in_place(any_side):
    def fill(x, out, target):
        for view, values in zip(leaves_of(out), leaves_of(gradient(x, target)), strict=True):
            view[...] = values
        return misfit(x, target)

    x0, target = (mapped(any_side.array, nest) for nest in (mapped(np.zeros_like, TARGET), TARGET))
    assert_nests_close(cbbgpu.minimize(fill, x0, (target,), jac="inplace", **any_side.options).x, TARGET)


def test_leaves_are_read_only_views_of_one_vector():
    def callback(state):
        assert len({id(leaf.base) for leaf in leaves_of(state.x)}) == 1
        state.x["w"][0] = 1

    with pytest.raises(ValueError, match="only lends"):
        solve(Side("numpy-portable"), callback=callback)


@pytest.mark.gpu
def test_backend_moves_a_nest(cupy):
    result = solve(Side("numpy-fused"), backend="cupy", bounds=(-9, {"w": 9, "layers": None}))
    assert isinstance(result.x["w"], cupy.ndarray)
    assert_nests_close(result.x, TARGET)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": ({"w": np.array([1.0, 1, 3]), "layers": 0}, None)},
        {"bounds": {"w": (np.array([1.0, 1, 3]), None), "layers": [(0, 9), (None,)]}},
        {"bounds": ({"w": [1, 1, 3], "layers": [0, (None,)]}, 9), "precondition": {"w": 0.1, "layers": [[1, 2], (3,)]}},
    ],
)
def test_bounds_and_a_preconditioner_as_nests(side, options):
    expected = {"w": np.maximum(TARGET["w"], [1, 1, 3]), "layers": [np.array([0, 2]), (np.array(0.5),)]}
    assert_nests_close(solve(side, **options).x, expected)


def test_callables_and_weights_follow(side):
    assert_nests_close(solve(side, precondition=lambda g: {**g, "w": g["w"] / 2}).x, TARGET)
    zeroed = {**TARGET, "w": np.zeros((2, 3))}
    assert_nests_close(solve(side, penalty=cbbgpu.L1({"w": 1e3, "layers": 0})).x, zeroed)
    assert_nests_close(solve(side, project=lambda v: {**v, "w": 0 * v["w"]}).x, zeroed)


def test_check_gradient_and_checkpoints_follow(side, tmp_path):
    x = mapped(lambda leaf: side.array(leaf + 1), TARGET)
    assert cbbgpu.check_gradient(misfit, x, (mapped(side.array, TARGET),), jac=gradient)
    saved = {"checkpoint": tmp_path / "c", "resume": True}
    solve(side, maxiter=3, **saved)
    assert solve(side, **saved).nfev == solve(side).nfev
    with pytest.raises(ValueError, match="written with nest"):
        cbbgpu.minimize(pytest.fail, {"a": np.ones(4), "b": np.ones(5)}, jac=True, **saved)


class Pair(NamedTuple):
    a: np.ndarray
    b: np.ndarray


@pytest.mark.parametrize(
    ("x0", "kind"),
    [
        ([np.ones(2), np.ones(2)], np.ndarray),
        ((1.0, 2.0), np.ndarray),
        ([np.ones(2), np.ones(3)], list),
        (Pair(np.ones(2, "float32"), 1), Pair),
        ({"a": 1.0, "b": [1, 2], "c": None}, dict),
        ({"a": np.ones(2, complex)}, dict),
    ],
)
def test_what_numpy_reads_as_one_array_stays_one(x0, kind):
    def fun(x):
        return sum(np.sum(abs(leaf - 3) ** 2) for leaf in leaves_of(x)), mapped(lambda leaf: 2 * (leaf - 3), x)

    result = cbbgpu.minimize(fun, x0, jac=True)
    assert type(result.x) is kind
    assert all(np.allclose(leaf, 3) for leaf in leaves_of(result.x))


@pytest.mark.parametrize("name", ["torch-portable", "torch-fused", "jax-portable"])
def test_autodiff(name):
    side = Side(name)
    assert_nests_close(solve(side, jac=None).x, TARGET)
    alike = cbbgpu.minimize(lambda x: ((x[0] - 1) ** 2 + (x[1] - 2) ** 2).sum(), [side.array([0.0]), side.array([0.0])])
    assert [float(leaf[0]) for leaf in alike.x] == pytest.approx([1, 2])


def test_any_jax_pytree():
    import jax

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Line:
        slope: jax.Array
        offsets: dict
        name: str = dataclasses.field(metadata={"static": True})

    def loss(line):
        return (line.slope - 2) ** 2 + ((line.offsets["b"] - 1) ** 2).sum()

    x0 = Line(jax.numpy.zeros(()), {"b": jax.numpy.zeros(3), "none": None}, "mine")
    result = cbbgpu.minimize(jax.jit(loss), x0, bounds=(None, Line(1.5, None, "mine")), method="lbfgs")
    assert (result.x.name, float(result.x.slope), result.x.offsets["none"]) == ("mine", 1.5, None)
    np.testing.assert_allclose(result.to_numpy().x.offsets["b"], 1, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x0": {}}, "at least one array"),
        ({"x0": {"a": "text"}}, r"x0\['a'\] must be an array of numbers"),
        ({"x0": {"a": np.ones(2), "b": np.ones(2, "float32")}}, "one dtype; got float32 and float64"),
        ({"fun": lambda x: (0.0, {"b": x["a"]})}, r"the gradient has \['b'\], but x0 has the entries \['a'\]"),
        ({"fun": lambda x: (0.0, {"a": np.ones(3)})}, r"the gradient\['a'\] has shape \(3,\)"),
        ({"bounds": ({"a": np.ones(3)}, None)}, r"bounds\[0\]\['a'\] has shape \(3,\)"),
        ({"bounds": {"a": 1}}, "pair"),
    ],
)
def test_refusals(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        cbbgpu.minimize(**{"fun": lambda x: (0.0, x), "x0": {"a": np.ones(2)}, "jac": True, **options})


def test_two_libraries_in_one_nest():
    with pytest.raises(TypeError, match=r"x0\['b'\] is a torch tensor.*x0\['a'\] is a NumPy array"):
        cbbgpu.minimize(pytest.fail, {"a": np.ones(2), "b": Side("torch-fused").array([1.0])}, jac=True)


def filling(x, out):
    f, out[...] = rosenbrock(x)
    return f, {"at": x.copy()}


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (lambda x: (*rosenbrock(x), {"at": x.copy()}), True),
        (lambda x: (rosenbrock(x)[0], {"at": x.copy()}), lambda x: rosenbrock(x)[1]),
        (filling, "inplace"),
    ],
)
def test_extras_belong_to_their_point_whatever_ends_the_solve(family, fun, jac):
    def callback(state):
        np.testing.assert_array_equal(state.aux["at"], state.x)
        np.testing.assert_array_equal(state.jac, rosenbrock(state.x)[1])

    for budget in (*range(1, 30), None):
        result = cbbgpu.minimize(fun, START, jac=jac, has_aux=True, method=family, maxfun=budget, callback=callback)
        np.testing.assert_array_equal(result.aux["at"], result.x)
    assert cbbgpu.check_gradient(fun, START, jac=jac, has_aux=True)


@pytest.mark.parametrize("name", ["torch-fused", "jax-portable"])
def test_extras_under_autodiff(name):
    result = cbbgpu.minimize(lambda x: (((x - 2) ** 4).sum(), {"twice": 2 * x}), Side(name).array([0.0]), has_aux=True)
    assert result.aux["twice"].tolist() == (2 * result.x).tolist()
    assert not getattr(result.aux["twice"], "requires_grad", False)
    with pytest.raises(TypeError, match=r"pair \(f, aux\)"):
        cbbgpu.minimize(lambda x: x.sum(), result.x, has_aux=True)
