"""Fits an elliptical Gaussian to every source in the Hubble eXtreme Deep Field, all in one call."""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import photographs
from array_api_compat import array_namespace
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from skimage import feature, filters

import cbbgpu

RADIUS = 5  # of the square of pixels around each source
LINES, COLUMNS = np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1].reshape(2, -1)
# A row holds the height, the background, the centre, and a triangle (a, b, c) whose square is the inverse covariance.
LOWER, UPPER = np.array([[0, -1, -2, -2, 0.1, -2, 0.1], [3, 1, 2, 2, 2, 2, 2]])


def gaussians(x: Any, lines: Any, columns: Any) -> tuple[Any, list[Any]]:
    """The pixels of each row's model, and their derivatives by its seven variables."""
    height, background, line, column, a, b, c = (x[:, k : k + 1] for k in range(7))
    down = lines - line
    across = columns - column
    u = a * down + b * across
    v = c * across
    bell = array_namespace(x).exp(-(u * u + v * v) / 2)
    pull_u = height * bell * u
    pull_v = height * bell * v
    derivatives = [bell, 1, a * pull_u, b * pull_u + c * pull_v, -down * pull_u, -across * pull_u, -across * pull_v]
    return height * bell + background, derivatives


def misfit(x: Any, pixels: Any, lines: Any, columns: Any) -> tuple[Any, Any]:
    """One value of f for each source, and its gradient."""
    model, derivatives = gaussians(x, lines, columns)
    residual = model - pixels
    g = array_namespace(x).stack([(residual * each).sum(axis=1) for each in derivatives], axis=1)
    return (residual * residual).sum(axis=1) / 2, g


def main() -> None:
    parser = photographs.parser(__doc__, "sources.png")
    parser.add_argument("--threshold", type=float, default=0.12, help="a source's least brightness (default 0.12)")
    options = parser.parse_args()
    image = photographs.load(options.image, "hubble_deep_field")
    peaks = feature.peak_local_max(filters.gaussian(image), min_distance=RADIUS, threshold_abs=options.threshold)
    if not len(peaks):
        raise ValueError("no source is that bright: lower --threshold")
    pixels = image[peaks[:, :1] + LINES, peaks[:, 1:] + COLUMNS].astype(options.dtype)
    x0 = np.tile(np.array([0, 0, 0, 0, 0.5, 0, 0.5], options.dtype), (len(peaks), 1))
    x0[:, 0] = np.ptp(pixels, axis=1)
    x0[:, 1] = pixels.min(axis=1)

    grid = LINES.astype(options.dtype), COLUMNS.astype(options.dtype)
    started = time.perf_counter()
    result = cbbgpu.minimize_batch(
        misfit,
        x0,
        (pixels,),
        shared=grid,
        jac=True,
        bounds=(LOWER, UPPER),
        backend=options.backend,
        progress=sys.stderr.isatty(),
    ).to_numpy()
    print(f"{result}\n{time.perf_counter() - started:.2f} s, with any compilation")
    print(f"median width {np.median((result.x[:, 4] * result.x[:, 6]) ** -0.5):.2f} pixels")
    draw(options.output, image, peaks[result.success], result.x[result.success])


def draw(path: Path, image: Any, peaks: Any, x: Any) -> None:
    """The fits as ellipses of two standard deviations, and in a detail what is left of the sources without them."""
    a, b, c = x[:, 4:].T
    inverse_variances, axes = np.linalg.eigh(np.moveaxis(np.array([[a * a, a * b], [a * b, b * b + c * c]]), -1, 0))
    model = np.zeros_like(image)
    np.add.at(model, (peaks[:, :1] + LINES, peaks[:, 1:] + COLUMNS), gaussians(x, LINES, COLUMNS)[0] - x[:, 1:2])
    figure = Figure(figsize=(15, 9.5), layout="constrained")
    panels = figure.subplot_mosaic("AAAB;AAAC;AAAD")
    titles = (
        f"{len(x):,} sources, each with its fitted ellipse",
        "a detail",
        "the fitted Gaussians",
        "the detail less the fits",
    )
    for panel, title, shown in zip(panels.values(), titles, (image, image, model, image - model), strict=True):
        panel.imshow(shown, cmap="gray", vmin=0, vmax=0.8)
        panel.set(title=title, xticks=[], yticks=[])
        if panel is not panels["A"]:
            panel.set(xlim=np.array([0.05, 0.25]) * image.shape[1], ylim=np.array([0.9, 0.7]) * image.shape[0])
        if shown is image:
            widths, heights = 4 / np.sqrt(inverse_variances.T)
            angles = np.degrees(np.arctan2(axes[:, 0, 0], axes[:, 1, 0]))
            centres = (peaks + x[:, 2:4])[:, ::-1]
            style = {
                "facecolors": "none",
                "edgecolors": "orange",
                "linewidths": 0.6,
                "offset_transform": panel.transData,
            }
            panel.add_collection(EllipseCollection(widths, heights, angles, units="xy", offsets=centres, **style))
    figure.savefig(path)
    print(f"Saved {path}")


if __name__ == "__main__":
    photographs.run(main)
