"""Recovers a map of signals near 1,000 and a map of decay rates near 0.001 per ms from a series of noisy photographs.

Both stay in their physical units: the solve is given no tolerance and no preconditioner.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import photographs
from array_api_compat import array_namespace
from matplotlib.figure import Figure
from skimage import transform

import cbbgpu

TIMES = np.linspace(100, 2000, 8)  # ms
NOISE = 20.0
RANGES = {"signal": (400.0, 1400.0), "rate": (0.0005, 0.002)}
LABELS = {"signal": "counts", "rate": "per ms"}
# The prior: by how much neighbouring pixels are expected to differ.
STEPS = {"signal": 60.0, "rate": 0.0001}


def roughness(u: Any, step: float) -> tuple[Any, Any]:
    """Half the sum of squared differences, in steps, and its gradient."""
    xp = array_namespace(u)
    down = (u[1:] - u[:-1]) / step
    across = (u[:, 1:] - u[:, :-1]) / step
    g = xp.zeros_like(u)
    g[1:] += down
    g[:-1] -= down
    g[:, 1:] += across
    g[:, :-1] -= across
    return 0.5 * (xp.sum(down**2, dtype=xp.float64) + xp.sum(across**2, dtype=xp.float64)), g / step


def objective(maps: dict[str, Any], times: Any, series: Any) -> tuple[Any, dict[str, Any]]:
    xp = array_namespace(series)
    decay = xp.exp(-times * maps["rate"])
    residual = (maps["signal"] * decay - series) / NOISE
    slope = residual * decay / NOISE
    f = 0.5 * xp.sum(residual**2, dtype=xp.float64)
    g = {"signal": xp.sum(slope, axis=0), "rate": -maps["signal"] * xp.sum(times * slope, axis=0)}
    for name, step in STEPS.items():
        cost, gradient = roughness(maps[name], step)
        f += cost
        g[name] += gradient
    return f, g


def true_maps(path: Path | None) -> dict[str, Any]:
    """Two unrelated pictures, so that any leak from one map into the other shows."""
    signal = photographs.load(path, "camera")
    pictures = {"signal": signal, "rate": transform.resize(photographs.load(None, "astronaut"), signal.shape)}
    return {name: low + (high - low) * pictures[name] for name, (low, high) in RANGES.items()}


def draw(path: Path, series: Any, truth: dict[str, Any], found: dict[str, Any]) -> None:
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    axes = figure.subplots(2, 3, subplot_kw={"xticks": [], "yticks": []})
    for panel, index in zip(axes[:, 0], (0, -1), strict=True):
        panel.set_title(f"photograph at {TIMES[index]:,.0f} ms")
        figure.colorbar(panel.imshow(series[index], cmap="gray"), label=LABELS["signal"])
    for panels, (name, (low, high)) in zip(axes[:, 1:], RANGES.items(), strict=True):
        for panel, kind, maps in zip(panels, ("true", "recovered"), (truth, found), strict=True):
            panel.set_title(f"{kind} {name}")
            picture = panel.imshow(maps[name], cmap="gray" if name == "signal" else "magma", vmin=low, vmax=high)
        figure.colorbar(picture, ax=panels, label=LABELS[name])
    figure.savefig(path)
    print(f"Saved {path}")


def main() -> cbbgpu.Result:
    options = photographs.parser(__doc__, "maps.png").parse_args()
    truth = true_maps(options.image)
    times = TIMES[:, None, None]
    series = np.random.default_rng(0).normal(truth["signal"] * np.exp(-times * truth["rate"]), NOISE)
    shape = series.shape[1:]

    # A trial with a negative rate can overflow. The solver steps back from it, so NumPy need not warn.
    with np.errstate(over="ignore", invalid="ignore"):
        result = cbbgpu.minimize(
            objective,
            {"signal": np.full(shape, 1000, options.dtype), "rate": np.full(shape, 0.001, options.dtype)},
            (times.astype(options.dtype), series.astype(options.dtype)),
            jac=True,
            method="lbfgs",
            backend=options.backend,
            progress=sys.stderr.isatty(),
        ).to_numpy()

    print(result)
    for name, true in truth.items():
        error = np.linalg.norm(result.x[name] - true) / np.linalg.norm(true)
        print(f"Mean {name}: {result.x[name].mean():.4g} {LABELS[name]}, with an RMS error of {error:.1%}")
    draw(options.output, series, truth, result.x)
    return result


if __name__ == "__main__":
    photographs.run(main)
