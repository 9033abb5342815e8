"""The passes that surround an operator, against their definitions."""

import numpy as np
import pytest
from passes import arguments, run

from cbbgpu._kernels import Kernels
from cbbgpu._kernels.interface import OUTWARD

pytestmark = pytest.mark.parametrize(
    ("seed", "size", "real", "bounds"),
    [(1, 5, "float64", "scalar"), (3, 20_001, "float32", "array"), (2, 9001, "float64", "none")],
)


def posed(seed, size, real, bounds):
    """The arguments, and which variables are active at x."""
    values = arguments(seed, size, real, 3, 2, bounds) | {"l1": None}
    x, g = values["x"], values["g"]
    if bounds == "none":
        return values, np.zeros(size, bool)
    return values, ((x == values["lower"]) & (g > 0)) | ((x == values["upper"]) & (g < 0))


def is_ignored(values):
    return False if values["unused"] is None else (values["unused"] != 0) & (values["g"] == 0)


def clipped(values, points):
    return points if values["lower"] is None else np.clip(points, values["lower"], values["upper"])


@pytest.mark.parametrize("narrow", ["v", "out"])
def test_gate(any_side, seed, size, real, bounds, narrow):
    values, is_active = posed(seed, size, real, bounds)
    values[narrow] = values[narrow].astype("float32")
    diagonal = values["diagonal"] * (1 if values["weights"] is None else values["weights"])
    origin = 0 if values["origin"] is None else values["origin"]
    expected = 4 * (values["v"] - origin) * diagonal ** (0.5 - values["inverts"])
    is_shut_out = is_active | is_ignored(values) | (values["z"] == values["x"])
    (out,), _ = run(any_side, Kernels.gate, values)
    assert out.dtype == values["out"].dtype
    np.testing.assert_allclose(out, np.where(is_shut_out, 0, expected), rtol=1e-6)


def test_measure_scaled(any_side, seed, size, real, bounds):
    values, _ = posed(seed, size, real, bounds)
    values |= {"p": values["Cr"], "p_new": values["Cy"]}
    x, g, g_new, p, p_new = (values[name].astype(float) for name in ("x", "g", "g_new", "p", "p_new"))
    z = clipped(values, x - 0.3 * p)
    on_lower, on_upper = z == values["lower"], z == values["upper"]
    y = np.where((on_lower | on_upper) & (z == x), 0, g_new - g)
    q = np.where((on_lower & (g_new > 0)) | (on_upper & (g_new < 0)), 0, g_new)
    u = (x - z) / 0.3
    sums = [1.5, g @ u, u @ y, y @ (p_new - p), g_new @ p_new]
    norms = [np.abs(q).max(), np.abs(p_new).max(), np.any((on_lower | on_upper) & (z != x))]
    totals = run(any_side, Kernels.measure_scaled, values)[1]
    np.testing.assert_allclose(list(totals.values()), sums + norms, rtol=1e-5, atol=1e-5 * size**0.5)


@pytest.mark.parametrize("has_Cy", [False, True])
def test_adopt_residual(any_side, seed, size, real, bounds, has_Cy):
    values, is_active = posed(seed, size, real, bounds)
    values["r"][is_active] = OUTWARD * np.sign(values["g"][is_active])
    values |= {} if has_Cy else {"Cy": None, "Cr": values["Cr"].astype("float32")}
    values["Y"] = values["Y"][:, : size if any_side.library == "jax" else None]
    root = np.sqrt(values["diagonal"].astype(float))
    r = np.where(is_active | is_ignored(values), 0, 4 * root * values["Cr"])
    y = root * values["last_y"]
    s = values["last_s"] / root
    sums = [values["r"] / root**2 @ r, s @ s, y @ (4 * values["Cy"] if has_Cy else y), np.abs(s) @ np.abs(y)]
    sums += list(values["Y"][:, :size] @ r)
    (written,), totals = run(any_side, Kernels.adopt_residual, values)
    np.testing.assert_allclose(written, np.where(is_active, values["r"], r), rtol=1e-6)
    np.testing.assert_allclose(np.hstack(list(totals.values())), [*sums, np.abs(r).max()], 1e-5, 1e-4 * size**0.5)


def test_sizes_along(any_side, seed, size, real, bounds):
    values, is_active = posed(seed, size, real, bounds)
    whole = np.where(is_active, 0, values["g"].astype(float))
    q = np.where(values["z"] != values["x"], whole, 0)
    d = 4.0 * values["direction"]
    roots = np.abs(d) ** 0.75 * np.abs(values["x"]) ** 0.25
    expected = [q @ d / 4, np.abs(q) @ np.abs(d) / 4, np.abs(q) @ roots / 4, np.abs(whole - q).max()]
    totals = run(any_side, Kernels.sizes_along, values)[1]
    np.testing.assert_allclose(list(totals.values()), expected, rtol=1e-5, atol=1e-5 * size**0.5)


def test_aim_along(any_side, seed, size, real, bounds):
    values, _ = posed(seed, size, real, bounds)
    x, z = values["x"], values["z"]
    target = clipped(values, x - 0.3 * values["direction"].astype(real))
    (written,), _ = run(any_side, Kernels.aim_along, values)
    np.testing.assert_allclose(written, np.where(np.abs(target - x) > np.abs(z - x), target, z), rtol=1e-6, atol=1e-7)
