"""A nest that holds itself, or is far too deep, is refused by name."""

import numpy as np
import pytest
import torch

import cbbgpu
from cbbgpu._nests.depth import MOST_LEVELS
from cbbgpu._nests.structure import leaves_of, mapped


def nested(levels, wrap=lambda inner: {"a": inner}):
    node = np.ones(2)
    for _ in range(levels):
        node = wrap(node)
    return node


def holding_itself(kind):
    node = kind()
    node.extend([node, node]) if kind is list else node.update(a=node, b=node)
    return node


def square(x):
    return leaves_of(x)[0] @ leaves_of(x)[0], mapped(lambda leaf: 2 * leaf, x)


CALLS = {
    "x0": lambda nest: cbbgpu.minimize(square, nest, jac=True),
    "bounds": lambda nest: cbbgpu.minimize(square, nested(1), jac=True, bounds=(nest, None)),
    "precondition": lambda nest: cbbgpu.minimize(square, nested(1), jac=True, precondition=nest),
    "penalty": lambda nest: cbbgpu.minimize(square, nested(1), jac=True, penalty=cbbgpu.L1(nest)),
    "x": lambda nest: cbbgpu.check_gradient(square, nest, jac=True),
    "args": lambda nest: cbbgpu.minimize_batch(square, np.ones((2, 2)), (nest,), jac=True),
    "shared": lambda nest: cbbgpu.minimize_batch(square, np.ones((2, 2)), shared=(nest,), jac=True),
    "parameters": lambda nest: cbbgpu.fit(nest, lambda: torch.zeros(())),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    "make",
    [
        lambda: holding_itself(list),
        lambda: holding_itself(dict),
        lambda: nested(MOST_LEVELS + 1),
        lambda: nested(5000, lambda inner: [inner]),
    ],
)
def test_it_is_refused(name, make):
    with pytest.raises(ValueError, match=f"^{name} holds itself, or is nested more than 256 deep"):
        CALLS[name](make())


def test_one_at_the_limit_is_solved():
    result = cbbgpu.minimize(square, nested(MOST_LEVELS), jac=True, bounds=(0.5, None)).to_numpy()
    assert (result.success, leaves_of(result.x)[0].tolist()) == (True, [0.5, 0.5])
