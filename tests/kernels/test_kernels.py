"""The kernel sets against one another, and against exact sums."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sides import Side, every_side_but

from cbbgpu._backends import backend_of, to_numpy
from cbbgpu._kernels import Box
from cbbgpu._vectors.layout import Layout

# SIMD lanes and unrolling; a warp, a block and a small grid of packs; a portable chunk; CPU blocks.
BOUNDARIES = [2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 6144, 8192, 12288, 16384, 32768]
SIZES = st.builds(int.__add__, st.sampled_from(BOUNDARIES), st.integers(-1, 1))


def kernels_for(side, size, dtype):
    x = side.array(np.zeros(size, dtype))
    layout = Layout(backend_of(x), x)
    return layout, layout.kernels(side.kernels)


def run_all(side, vectors, box, t, offsets=(0,) * 8, stride=1):
    """Both trial points, and every total."""
    layout, kernels = kernels_for(side, *(vectors[0].size, vectors[0].dtype))

    def placed(values, offset):
        if not isinstance(values, np.ndarray):
            return values
        padded = np.full(offset + stride * values.size, np.nan, values.dtype)
        padded[offset::stride] = values
        return layout.flatten(side.array(padded)[offset::stride], "a vector")

    x, g, g_new, p, *parts = map(placed, (*vectors, *box), offsets)
    kernels = kernels.bound_to(Box(*parts))
    points = [kernels.step(x, g, 0.3, layout.empty()), kernels.step_box(x, g, 0.7 * t, t, layout.empty())]
    totals = [
        kernels.measure(1.5, g, g_new),
        kernels.measure_box(1.5, x, g, g_new, 0.7 * t, t),
        kernels.measure_scaled(1.5, x, g, g_new, p, x, 0.7),
        kernels.products(g_new, p),
    ]
    return [to_numpy(point) for point in points], totals


@st.composite
def inputs(draw):
    size, dtype = draw(SIZES), draw(st.sampled_from(["float32", "float64"]))
    random = np.random.default_rng(draw(st.integers(0, 99)))
    x, g, g_new, p, spread = random.standard_normal((5, size)).astype(dtype)
    lower, upper = draw(st.sampled_from([(-0.5, 1.0), (-0.5, np.inf), (-np.abs(spread), np.abs(p) * (spread > 0))]))
    weights = 0.5 + np.abs(spread) if draw(st.booleans()) else None
    vectors = [np.clip(x, lower, upper), g, g_new, p]
    return vectors, Box(lower, upper, weights=weights), draw(st.sampled_from([1.0, 0.25]))


@every_side_but("jax-portable")  # it compiles anew for each size
@given(inputs(), st.lists(st.integers(0, 3), min_size=8, max_size=8), st.integers(1, 2))
def test_every_set_agrees_with_the_portable_one(any_side, case, offsets, stride):
    points, totals = run_all(any_side, *case, offsets, stride)
    expected_points, expected_totals = run_all(Side("numpy-portable"), *case)
    np.testing.assert_array_equal(points, expected_points)
    for got, expected in zip(totals, expected_totals, strict=True):
        np.testing.assert_allclose(got, expected, **any_side.slack_of_sums(case[0][0]))
    assert run_all(any_side, *case)[1] == totals or any_side.kernels == "portable"  # alignment changes no bit


@given(inputs(), st.sampled_from([np.nan, np.inf, -np.inf]), st.data())
def test_a_nan_or_inf_at_any_position_is_seen(side, case, bad, data):
    vectors, box, t = case
    size = vectors[0].size
    vectors[2][data.draw(st.sampled_from([0, size - 1]) | st.integers(0, size - 1))] = bad
    plain, boxed, scaled, products = run_all(side, vectors, box, t)[1]
    assert not boxed.finite
    np.testing.assert_array_equal([plain[4], products[3]], abs(bad))
    assert not np.isfinite([plain[1], plain[3], scaled.gp, scaled.grad_norm, products[0]]).any()


@pytest.mark.parametrize("size", [1, 1000, 300_001])
def test_long_sums_do_not_drift(side, dtype, size):
    u, v = (1 + np.random.default_rng(0).random((2, size))).astype(dtype)
    u[-1] = -1e20 if size == 1 else -3  # its square overflows float32
    exact = [math.fsum(a.astype(float) * b.astype(float)) for a, b in ((u, u), (u, v), (v, v))]
    totals = kernels_for(side, size, dtype)[1].products(side.array(u), side.array(v))
    np.testing.assert_allclose(totals, [*exact, float(-u[-1])], rtol=side.slack_of_sums(u)["rtol"] / 10)


@pytest.mark.parametrize("size", [3, 20_000])
@pytest.mark.parametrize("scale", [1e-21, 1e-30, 1e20, 1e37])
def test_float32_sums_keep_the_range_of_float64(side, size, scale):
    u, v = np.random.default_rng(0).uniform(1, 2, (2, size))
    u, v = (scale * u).astype("float32"), (v * np.where(np.arange(size) % 7, scale, 1)).astype("float32")
    exact = [math.fsum(a.astype(float) * b.astype(float)) for a, b in ((u, u), (u, v), (v, v))]
    totals = kernels_for(side, size, "float32")[1].products(side.array(u), side.array(v))
    np.testing.assert_allclose(totals[:3], exact, rtol=1e-6)


@given(inputs())
def test_streamed_stores_write_the_same_points(case):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cbbgpu._kernels.cpu.kernels.STREAMING_FROM", 0)
        np.testing.assert_array_equal(*(run_all(Side(name), *case)[0] for name in ("numpy-fused", "numpy-portable")))


def test_y_is_formed_before_it_is_squared(side):
    g = np.full(100, 1e8)
    totals = kernels_for(side, 100, "float64")[1].measure(0.0, side.array(g), side.array(g + 2.0**-20))
    assert totals[3] == 100 * 2.0**-40


def test_the_projected_gradient_survives_a_large_x(side):
    x, g = side.array([1e20]), side.array([1e-3])
    kernels = kernels_for(side, 1, "float64")[1].bound_to(Box(0.0, math.inf))
    assert kernels.measure_box(0.0, x, g, g, 0.0, 1.0).grad_norm == 1e-3
