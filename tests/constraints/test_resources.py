"""What constraints cost in memory, and in waits for a GPU."""

import statistics
import tracemalloc

import numpy as np
import pytest
from array_api_compat import array_namespace

import cbbgpu
from cbbgpu import Constraint
from cbbgpu._backends.numpy import NumpyBackend


def bowl(x, curvatures):
    """With one temporary, which it returns."""
    g = x - 1
    g *= curvatures
    return x @ g / 2 - g.sum() / 2, g


def in_groups(width, lower):
    def spread(x, v):
        g = array_namespace(x).empty_like(x)
        g.reshape(-1, width)[...] = v[:, None]
        return g

    return Constraint(lambda x: x.reshape(-1, width).sum(axis=1), lower, 0.5 * width, vjp=spread)


@pytest.mark.parametrize("method", ["acbb", "lbfgs"])
@pytest.mark.parametrize("widths", [[200_000], [50_000, 200_000], [1000], [2]])
def test_two_more_vectors_and_a_few_of_the_constraints_size(method, widths):
    size = 200_000
    curvatures = np.linspace(1, 10, size)
    x0 = np.zeros(size)

    def peak(constraints):
        options = {"jac": True, "method": method, "bounds": (0, 2), "constraints": constraints}
        cbbgpu.minimize(bowl, x0, curvatures, **options)  # compiles
        tracemalloc.start()
        try:
            assert cbbgpu.minimize(bowl, x0, curvatures, **options).success
            return tracemalloc.get_traced_memory()[1] / x0.nbytes
        finally:
            tracemalloc.stop()

    more = peak([in_groups(width, 0.5 * width) for width in widths]) - peak(None)
    assert more <= 2.2 + 10 * sum(1 / width for width in widths)


@pytest.mark.gpu
@pytest.mark.parametrize("method", ["acbb", "lbfgs"])
@pytest.mark.parametrize(("width", "watched"), [(600, False), (4, True)])
def test_an_evaluation_waits_no_more_than_without_them(cupy, softgpu, method, width, watched):
    curvatures = cupy.asarray(np.geomspace(1, 300, 600))

    def counts(constraints):
        tallies = []

        def fun(x):
            tallies.append(softgpu.counters())
            return bowl(x, curvatures)

        options = {"method": method, "constraints": constraints, "maxfun": 60, "gtol": 0, "history": watched}
        result = cbbgpu.minimize(fun, cupy.zeros(600), jac=True, **options)
        assert not watched or result.fun in result.history.fun
        between = {name: np.diff([each[name] for each in tallies]) for name in ("syncs", "d2h_bytes", "h2d_bytes")}
        return statistics.median(between["syncs"]), between["d2h_bytes"].max(), statistics.median(between["h2d_bytes"])

    waits, home, out = counts(in_groups(width, None))
    plain_waits, plain_home, _ = counts(None)
    assert (waits, out) == (plain_waits, 0)
    assert home < plain_home + 150 * 8  # less than the residuals, even between rounds


def test_the_memory_check_counts_the_vectors_of_the_constraints(monkeypatch):
    x0 = np.zeros(1_000_000)
    monkeypatch.setattr(NumpyBackend, "free_bytes", lambda _: 10 * x0.nbytes)
    options = {"jac": True, "maxiter": 1}
    cbbgpu.minimize(bowl, x0, 1.0, constraints=in_groups(x0.size, None), **options)
    with pytest.raises(MemoryError):
        cbbgpu.minimize(bowl, x0, 1.0, constraints=in_groups(1, None), **options)


def test_each_of_a_long_list_is_called_a_few_times_as_often_as_f():
    calls = []
    at_most_half = [
        Constraint(lambda x, k=k: calls.append(k) or x[k], upper=0.5, vjp=lambda x, v, k=k: v * (np.arange(300) == k))
        for k in range(300)
    ]
    result = cbbgpu.minimize(bowl, np.zeros(300), np.linspace(1, 10, 300), jac=True, constraints=at_most_half)
    np.testing.assert_allclose(result.x, 0.5, atol=1e-6)
    assert calls.count(0) < 4 * result.nfev
