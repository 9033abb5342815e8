"""The passes of L-BFGS and conjugate gradients, on every kernel set, against the portable ones on NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from passes import arguments, run
from sides import Side, every_side_but

from cbbgpu._kernels import Kernels

# Around a pack, a CUDA tile, a CPU tile, a portable chunk, a CPU block, and a CUDA thread's run of float32 terms.
SIZES = st.builds(int.__add__, st.sampled_from([2, 4, 1024, 2048, 8192, 16384, 20480]), st.integers(-1, 1))


PAIR_PASSES = [Kernels.measure_pairs, Kernels.residual, Kernels.store_pair, Kernels.adopt_residual, Kernels.step_pairs]
CASES = st.builds(
    lambda seed, size, form, count: arguments(seed, size, form[0], form[1], min(count, form[1]), form[2]),
    st.integers(0, 99),
    SIZES,
    st.sampled_from(
        [("float64", 10, "none"), ("float32", 10, "scalar"), ("float64", 1, "array"), ("float64", 23, "none")]
    ),
    st.integers(0, 25),
)


@every_side_but("jax-portable")  # it compiles anew for each size
@pytest.mark.parametrize("definition", PAIR_PASSES, ids=lambda definition: definition.name)
@settings(max_examples=20)
@given(CASES, st.integers(0, 1))
def test_the_pair_passes_agree_to_float32(any_side, definition, values, offset):
    vectors, totals = run(any_side, definition, values, offset)
    expected_vectors, expected_totals = run(Side("numpy-portable"), definition, values)
    np.testing.assert_allclose(vectors, expected_vectors, rtol=1e-5, atol=1e-5)
    for name, expected in expected_totals.items():
        exact = name in ("slope", "sy", "penalty", "grad_norm")
        slack = 1e-10 if exact else 1e-4 * values["x"].size ** 0.5
        np.testing.assert_allclose(totals[name], expected, rtol=1e-12 if exact else 1e-5, atol=slack, err_msg=name)
    assert any_side.kernels == "portable" or str(run(any_side, definition, values)[1]) == str(totals)


@every_side_but("jax-portable")
@settings(max_examples=20)
@given(CASES)
def test_the_conjugate_passes_agree_to_the_bit_and_to_float64(any_side, values):
    reference = Side("numpy-portable")
    np.testing.assert_array_equal(*(run(side, Kernels.step_conjugate, values)[0] for side in (any_side, reference)))
    for case in (values, values | {"p": values["Cr"], "p_new": values["Cy"], "weights": None}):
        got, expected = (list(run(side, Kernels.measure_line, case)[1].values()) for side in (any_side, reference))
        np.testing.assert_allclose(got, expected, **any_side.slack_of_sums(values["x"]))


@every_side_but("jax-portable")
@settings(max_examples=20)
@given(CASES.filter(lambda values: values["l1"] is not None), st.booleans())
def test_the_proximal_passes_agree(any_side, values, weighted):
    reference, values["weights"] = Side("numpy-portable"), 0.5 + np.abs(values["Cy"]) if weighted else None
    np.testing.assert_array_equal(*(run(side, Kernels.step_l1, values)[0] for side in (any_side, reference)))
    for definition in (Kernels.measure_l1, Kernels.measure_prox):
        got, expected = (list(run(side, definition, values)[1].values()) for side in (any_side, reference))
        np.testing.assert_allclose(got, expected, **{**any_side.slack_of_sums(values["x"]), "rtol": 3e-6})
    x, z, g, l1 = (np.asarray(values[name], float) for name in ("x", "z", "g", "l1"))
    totals = run(any_side, Kernels.measure_l1, values)[1]
    assert totals["penalty"] == pytest.approx(np.sum(l1 * np.abs(z)), rel=1e-6)
    assert totals["slope"] == pytest.approx(g @ (z - x) + np.sum(l1 * (np.abs(z) - np.abs(x))), abs=1e-3)


@settings(max_examples=20)
@given(CASES, st.sampled_from([np.nan, np.inf, -np.inf]), st.floats(0, 1))
def test_a_nan_or_inf_is_seen_even_where_the_variable_is_held(side, values, bad, place):
    index = int(place * (values["x"].size - 1))
    values["g_new"][index] = bad
    if values["upper"] is not None:
        values["x"][index] = values["z"][index] = values["upper"]
    assert not np.isfinite(run(side, Kernels.measure_pairs, values)[1]["grad_norm"])
    assert not np.isfinite(run(side, Kernels.measure_line, values)[1]["grad_norm"])


def test_long_float32_sums_do_not_drift(side):
    size = 1 << 20  # a thread's float32 sums are flushed several times, even on a small device
    values = arguments(0, size, "float64", 1, 1, "none") | {"x": np.zeros(size), "z": np.full(size, 0.1)}
    values |= {"g_new": np.full(size, 0.7), "S": np.full((1, size), 0.3, "float32")}
    values["last_s"] = values["S"][0]
    totals = run(side, Kernels.measure_pairs, values)[1]
    np.testing.assert_allclose(
        [totals["sq"], totals["Sq"][0]], [0.07 * size, 0.42 * size], rtol=2e-5 if side.kernels == "fused" else 1e-3
    )


def test_long_parts_are_summed_apart(side):
    size = 1 << 20
    edges = np.array([0, 5, 700_001, size])
    values = arguments(0, size, "float64", 1, 1, "none") | {"edges": edges, "diagonal": np.full(size, 0.5, "float32")}
    values |= {"g": np.full(size, 0.25), "g_new": np.ones(size)}
    totals = run(side, Kernels.measure_pairs, values)[1]
    np.testing.assert_allclose([totals["part_qq"], totals["part_yy"]], np.outer([2, 1.125], np.diff(edges)), rtol=1e-6)
