"""Where the unit changes along a flat x, found from samples."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbbgpu._workspaces.edges import find_runs


def noise(places, seed):
    """Sizes of normal numbers that depend on the place alone, so that x need not exist."""
    return np.abs(np.random.default_rng(seed).standard_normal(100_003))[places % 100_003]


def edges_found(size, sizes_at, most=32):
    with np.errstate(all="ignore"):
        return find_runs(lambda places: np.array(sizes_at(places), float), size, most).edges


def in_units(edges, units, seed=0):
    def sizes_at(places):
        unit = np.array(units)[np.searchsorted(edges, places, side="right") - 1]
        return unit * noise(places, seed), noise(places, seed + 1) / unit

    return sizes_at


@given(st.integers(0, 999), st.sampled_from([300, 5000, 10**6, 10**10]), st.floats(0.05, 0.95), st.booleans())
def test_an_edge_is_found_to_the_variable_at_any_size(seed, size, place, rises):
    edges = [0, int(place * size), size]
    assert set(edges) <= set(edges_found(size, in_units(edges, [1, 1e6 if rises else 1e-6], seed)))


@pytest.mark.parametrize(
    "edges",
    [[0, 1, 10**7], [0, 10**7 - 49, 10**7], [0, 4_000_000, 4_200_001, 10**7], [0, 1000, 2000, 3000, 4000, 5000]],
)
def test_short_runs_and_many_runs(edges):
    assert edges_found(edges[-1], in_units(edges, [1, 1e6, 1, 1e6, 1e-5])) == edges


@pytest.mark.parametrize("size", [1, 31, 1000, 10**7])
def test_noise_zeros_and_a_smooth_change_have_no_edge(size):
    assert edges_found(size, in_units([0, size], [1.0])) == [0, size]
    assert edges_found(size, lambda places: (0 * places, places % 2)) == [0, size]
    assert edges_found(size, lambda places: (0 * places + 1, 10.0 ** (3 * places / size))) == [0, size]


@pytest.mark.parametrize("most", [2, 7, 32])
def test_there_are_never_more_runs_than_a_pass_can_take(most):
    edges = list(range(0, 2001, 40))
    units = 10.0 ** np.random.default_rng(0).uniform(-12, 12, 50)
    assert len(edges_found(2000, in_units(edges, units), most)) - 1 <= most
