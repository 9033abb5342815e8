"""Which leaves of a nest are variables, and containers that are easy to misread."""

import collections
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch

import cbbgpu
from cbbgpu._nests.structure import leaves_of, mapped

Point = collections.namedtuple("Point", "a b")


def towards_three(x):
    return sum((abs(leaf - 3) ** 2).sum() for leaf in leaves_of(x)), mapped(lambda leaf: 2 * (leaf - 3), x)


class Power(eqx.Module):
    scale: jax.Array
    degree: int


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Power(jnp.ones(2), 2), r"x0\.degree is an integer.*as a float.*static"),
        (lambda: {"m": Power(np.ones(2), 2)}, r"x0\['m'\]\.degree is an integer"),
        (lambda: {"w": jnp.ones(2), "rows": jnp.arange(2)}, r"x0\['rows'\] is an integer"),
        (lambda: {"w": jnp.ones(2), "mask": jnp.ones(2, bool)}, r"x0\['mask'\] is boolean"),
        (lambda: {"w": np.ones(2), "mask": np.ones(2, bool)}, r"x0\['mask'\] is boolean.*in args"),
        (lambda: {"w": torch.ones(2), "training": True}, r"x0\['training'\] is boolean"),
        (lambda: {"w": jnp.ones(2), "key": jax.random.key(0)}, r"x0\['key'\] is a PRNG key"),
        (lambda: {"w": 0, "key": jax.random.PRNGKey(0)}, r"x0\['key'\] is a PRNG key"),
        (lambda: {"a": jnp.ones(2), "z": 1 + 3j}, r"x0\['z'\] is complex"),
        (lambda: {"a": np.ones(2), "z": [1, 3j]}, r"x0\['z'\] is complex"),
        (lambda: {"a": torch.arange(2), "z": 3j}, r"x0\['z'\] is complex"),
        (lambda: {"a": torch.eye(2).to_sparse()}, r"x0\['a'\] is sparse"),
        (lambda: torch.eye(2).to_sparse(), "x0 is sparse"),
    ],
)
def test_a_leaf_that_is_no_variable_is_refused_by_name(make, words):
    with pytest.raises(TypeError, match=words):
        cbbgpu.minimize(pytest.fail, make(), jac=True)


@pytest.mark.parametrize(
    "x0", [{"w": np.ones(2), "n": 0}, {"w": np.ones(2), "n": np.arange(2)}, {"w": np.ones(2, complex), "z": 3j}]
)
def test_numbers_and_integers_take_after_numpy_arrays(x0):
    assert all(np.allclose(leaf, 3) for leaf in cbbgpu.minimize(towards_three, x0, jac=True).x.values())


def test_the_cure_for_an_equinox_network_works():
    model = eqx.nn.MLP(1, 1, 1, 0, key=jax.random.key(0))
    with pytest.raises(TypeError, match=r"x0\.activation must be an array.*eqx\.partition"):
        cbbgpu.minimize(pytest.fail, model)
    weights, rest = eqx.partition(model, eqx.is_inexact_array)
    t = np.array([[0.0], [1.0]], "float32")
    loss = jax.jit(lambda weights: ((jax.vmap(eqx.combine(weights, rest))(t) - (2 * t - 1)) ** 2).sum())
    line = cbbgpu.minimize(loss, weights, gtol=1e-4).x.layers[0]
    assert (line.weight.item(), line.bias.item()) == pytest.approx((2, -1), abs=1e-3)


def test_checkpoints_still_know_a_field_by_its_position():
    from cbbgpu._backends import choose_backend
    from cbbgpu._nests.layout import read_start

    flat, layout_on = read_start("x0", {"z": Power(np.ones(2), 2.0), "a": 5.0}, needs_autodiff=False)
    assert flat.tolist() == [5, 1, 1, 2]
    assert layout_on(choose_backend(None, flat)).nest == [["['a']", []], ["['z'][0]", [2]], ["['z'][1]", []]]


@pytest.mark.parametrize("x0", [Point(1.0, 2.0), [Point(1.0, 2.0), Point(3.0, 4.0)]])
def test_a_named_tuple_read_as_an_array_is_explained(x0):
    for options in ({"fun": lambda p: p.a}, {"fun": towards_three, "callback": lambda state: state.x.b}):
        with pytest.raises(AttributeError) as caught:
            cbbgpu.minimize(x0=x0, jac=True, **options)
        (note,) = caught.value.__notes__
        assert "in place of a Point" in note and "use a dict" in note
    with pytest.raises(AttributeError) as caught:
        cbbgpu.minimize(lambda p: p.misspelt, x0, jac=True)
    assert not hasattr(caught.value, "__notes__")


@pytest.mark.parametrize("ones", [jnp.ones, torch.ones])
def test_arrays_that_leave_their_library_are_warned_of(ones):
    with pytest.warns(UserWarning, match="keep the nest and its device, use a dict") as caught:
        result = cbbgpu.minimize(towards_three, (ones(2), ones(2)), jac=True)
    assert (type(result.x), result.x.shape, caught[0].filename) == (np.ndarray, (2, 2), __file__)


class OwnNamespace(dict):
    def __init__(self, **items):
        super().__init__(**items)
        self.__dict__ = self


class Mirrored(dict):
    def __init__(self, **items):
        super().__init__(**items)
        self.__dict__.update(items)


@pytest.mark.parametrize("kind", [OwnNamespace, Mirrored])
def test_a_dicts_attributes_follow_its_items(kind):
    result = cbbgpu.minimize(lambda p: (((p.w - 3) ** 2).sum(), {"w": 2 * (p.w - 3)}), kind(w=np.ones(2)), jac=True)
    assert (type(result.x), result.x.w is result.x["w"]) == (kind, True)
    assert (vars(result.x) is result.x) == (kind is OwnNamespace)
    np.testing.assert_allclose(result.x.w, 3)


def test_a_counter_among_the_extras():
    result = cbbgpu.minimize(lambda x: ((x**2).sum(), collections.Counter("aab")), torch.ones(2), has_aux=True)
    assert result.aux == result.to_numpy().aux == collections.Counter(a=2, b=1)


@pytest.mark.parametrize("form", ["autodiff", "coo", "csr"])
def test_a_sparse_gradient_in_a_nest(form):
    def loss(x):
        rows = torch.nn.functional.embedding(torch.tensor([0, 2]), x["table"], sparse=True)
        return ((rows - 3) ** 2).sum() + ((x["b"] - 1) ** 2).sum()

    def gradient(x):
        dense = 2 * (x["table"] - 3) * torch.tensor([[1], [0], [1]])
        with warnings.catch_warnings(action="ignore"):  # that CSR is in beta
            return {"table": dense.to_sparse() if form == "coo" else dense.to_sparse_csr(), "b": 2 * (x["b"] - 1)}

    x0 = {"table": torch.zeros(3, 2), "b": torch.zeros(1), "unused": None}
    jac = None if form == "autodiff" else lambda x: gradient(x) | {"unused": None}
    x = cbbgpu.minimize(loss, x0, jac=jac).x
    np.testing.assert_allclose(np.r_[x["table"].ravel(), x["b"]], [3, 3, 0, 0, 3, 3, 1], atol=1e-4)


def test_an_objective_may_differentiate_its_own_leaves():
    def loss(x):
        (slope,) = torch.autograd.grad((x["a"] ** 2).sum(), x["a"], create_graph=True)
        return ((slope - 3) ** 2).sum()

    x = cbbgpu.minimize(loss, {"a": torch.zeros(2), "unused": torch.ones(1)}).x
    np.testing.assert_allclose(np.r_[x["a"], x["unused"]], [1.5, 1.5, 1], atol=1e-4)
