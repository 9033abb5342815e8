"""One problem as an array, as nests and as a torch model, with each form of its options: one answer, or a refusal.

The problem is separable, so its minimiser is known: shrink each centre by the L1 weight, and clip it to the bounds.
"""

import collections
import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds

import cbbgpu

SHAPES = [(), (1,), (2,), (3,), (2, 2)]
FLAT = {"flat", "pairs", "table", "Bounds"}
BOUNDS = ["none", "scalars", "flat", "pairs", "table", "Bounds", "nests", "dict of pairs", "list of pairs"]
PENALTIES = ["none", "scalar", "flat", "nest"]


class Problem:
    """Each value that an option gives is the same within a leaf, so that every form can say it."""

    def __init__(self, random):
        count = random.choice([1, 2, 2, 2, 3, 4])
        self.shapes = [SHAPES[i] for i in random.integers(len(SHAPES), size=count)]
        self.names = [str(name) for name in random.permutation(["sigma", "kappa", "rho", "nu"])[:count]]
        self.sizes = [int(np.prod(shape)) for shape in self.shapes]
        self.centre, self.curvature = random.normal(0, 3, sum(self.sizes)), random.uniform(1, 4, sum(self.sizes))
        self.lower, self.upper = random.uniform(-2, 0, count), random.uniform(0, 2, count)
        self.weight, self.diagonal = random.uniform(0, 3, count), random.uniform(0.5, 2, count)

    def flat(self, by_leaf):
        return np.repeat(by_leaf, self.sizes)

    def solution(self, bounds, penalty):
        weight = {"none": 0, "scalar": self.weight[0]}.get(penalty, self.flat(self.weight))
        shrunk = np.sign(self.centre) * np.maximum(abs(self.centre) - weight / self.curvature, 0)
        sides = {"none": (None, None), "scalars": (self.lower[0], self.upper[0])}
        return np.clip(shrunk, *sides.get(bounds, (self.flat(self.lower), self.flat(self.upper))))

    def value_and_gradient(self, x):
        g = self.curvature * (x - self.centre)
        return g @ (x - self.centre) / 2, g

    def leaves(self, flat):
        parts = np.split(flat, np.cumsum(self.sizes)[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]


class AsArray:
    def __init__(self, problem):
        self.problem = problem

    def nest(self, by_leaf):
        return self.problem.flat(by_leaf)

    def solve(self, **options):
        return cbbgpu.minimize(self.problem.value_and_gradient, 0 * self.problem.centre, jac=True, **options).x


class AsDict(AsArray):
    def keys(self):
        return self.problem.names

    def nest(self, by_leaf):
        return dict(zip(self.keys(), by_leaf, strict=True))

    def flat(self, nest):
        return np.concatenate([np.ravel(nest[key]) for key in self.keys()])

    def solve(self, **options):
        def fun(x):
            f, g = self.problem.value_and_gradient(self.flat(x))
            return f, self.nest(self.problem.leaves(g))

        x0 = self.nest(self.problem.leaves(0 * self.problem.centre))
        return self.flat(cbbgpu.minimize(fun, x0, jac=True, **options).x)


class AsList(AsDict):
    def keys(self):
        return range(len(self.problem.shapes))

    def nest(self, by_leaf):
        return list(by_leaf)


class AsModel(AsList):
    def nest(self, by_leaf):
        return tuple(by_leaf)

    def solve(self, **options):
        model = torch.nn.ParameterList(torch.zeros(shape, dtype=torch.float64) for shape in self.problem.shapes)
        centre, curvature = torch.tensor(self.problem.centre), torch.tensor(self.problem.curvature)
        flat = lambda: torch.cat([parameter.ravel() for parameter in model])  # noqa: E731
        cbbgpu.fit(model.parameters(), lambda: curvature @ (flat() - centre) ** 2 / 2, **options)
        return flat().detach().numpy()


def options_for(form, bounds, penalty, diagonal):
    p = form.problem
    lower, upper, by_leaf = p.flat(p.lower), p.flat(p.upper), list(zip(p.lower, p.upper, strict=True))
    all_bounds = {
        "none": lambda: None,
        "scalars": lambda: by_leaf[0],
        "flat": lambda: (lower, upper),
        "pairs": lambda: list(zip(lower, upper, strict=True)),
        "table": lambda: np.c_[lower, upper],
        "Bounds": lambda: Bounds(lower, upper),
        "nests": lambda: (form.nest(p.lower), form.nest(p.upper)),
        "dict of pairs": lambda: dict(zip(form.keys(), by_leaf, strict=True)),
        "list of pairs": lambda: by_leaf,
    }
    weights = {"scalar": p.weight[0], "flat": p.flat(p.weight), "nest": form.nest(p.weight)}
    return {
        "bounds": all_bounds[bounds](),
        "penalty": None if penalty == "none" else cbbgpu.L1(weights[penalty]),
        "precondition": {"flat": p.flat(p.diagonal), "nest": form.nest(p.diagonal)}.get(diagonal),
    }


def may_be_refused(form, bounds, penalty, diagonal):
    """The cases that the reference names."""
    p = form.problem
    if type(form) is AsDict and p.names != sorted(p.names) and FLAT & {bounds, penalty, diagonal}:
        return True
    two_pairs = len(p.shapes) == 2 and (bounds == "nests" or (bounds == "pairs" and sum(p.sizes) == 2))
    return (isinstance(form, AsList) and two_pairs) or bounds == "list of pairs"


@pytest.mark.parametrize("kind", [AsArray, AsDict, AsList, AsModel])
def test_every_form_gives_the_minimiser_or_is_refused(kind):
    random, outcomes = np.random.default_rng(0), collections.Counter()
    for bounds, penalty, method in itertools.product(BOUNDS, PENALTIES, ["lbfgs", "acbb"]):
        form, diagonal = kind(Problem(random)), str(random.choice(["none", "none", "flat", "nest"]))
        is_one_array = kind is AsArray or (kind is AsList and len(set(form.problem.shapes)) == 1)
        if is_one_array and (kind is AsList or bounds.endswith("of pairs")):
            continue
        case = (bounds, penalty, diagonal, method, form.problem.shapes, form.problem.names)
        try:
            x = form.solve(method=method, gtol=1e-7, **options_for(form, bounds, penalty, diagonal))
        except ValueError as error:
            assert may_be_refused(form, bounds, penalty, diagonal), (case, error)
            assert any(cause in str(error) for cause in ("ambiguous", "(min, max)", "has the entries")), (case, error)
            outcomes["refused"] += 1
        else:
            np.testing.assert_allclose(x, form.problem.solution(bounds, penalty), atol=1e-5, err_msg=str(case))
            outcomes["solved"] += 1
    assert outcomes["solved"] >= 25
