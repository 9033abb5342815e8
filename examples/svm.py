"""Trains a support vector machine through its dual, compares it with scikit-learn's, and draws its boundary."""

import argparse
from typing import Any

import numpy as np
from array_api_compat import array_namespace
from matplotlib.figure import Figure
from sklearn import datasets, svm
from sklearn.metrics.pairwise import rbf_kernel

import cbbgpu

C = 1.0
GAMMA = 2.0


def dual(alpha: Any, matrix: Any) -> tuple[Any, Any]:
    product = matrix @ alpha
    return alpha @ product / 2 - alpha.sum(), product - 1


def project(v: Any, signs: Any) -> Any:
    """On 0 <= alpha <= C with signs.alpha = 0, by bisection on that equation's multiplier. It never waits for a GPU."""
    xp = array_namespace(v)
    high = xp.max(xp.abs(v)) + C
    low = -high
    for _ in range(64):
        middle = (low + high) / 2
        alpha = xp.minimum(xp.maximum(v - middle * signs, 0.0), C)
        is_low = (signs * alpha).sum() > 0
        low = xp.where(is_low, middle, low)
        high = xp.where(is_low, high, middle)
    return alpha


def draw(points: Any, signs: Any, alpha: Any, offset: float, path: str) -> None:
    across, up = np.meshgrid(np.linspace(-1.8, 2.8, 200), np.linspace(-1.3, 1.8, 150))
    scores = rbf_kernel(np.c_[across.ravel(), up.ravel()], points, gamma=GAMMA) @ (alpha * signs) + offset
    figure = Figure((7, 5), layout="constrained")
    axes = figure.subplots()
    axes.contour(across, up, scores.reshape(up.shape), [-1, 0, 1], colors="k", linestyles=[":", "-", ":"])
    axes.scatter(*points.T, c=np.where(signs > 0, "C0", "C1"), s=14)
    axes.scatter(*points[alpha > 0].T, s=60, facecolors="none", edgecolors="0.3", label="support vectors")
    axes.set(title="The boundary (solid) and its margins (dotted)", aspect="equal")
    axes.legend()
    figure.savefig(path)
    print(f"Saved {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="numpy", help="numpy (the default), cupy, cupy:1 or auto")
    parser.add_argument("--points", type=int, default=300)
    parser.add_argument("--output", "-o", default="svm.png")
    options = parser.parse_args()
    if not 4 <= options.points <= 20_000:
        parser.error("--points must be from 4 to 20,000")
    points, classes = datasets.make_moons(options.points, noise=0.25, random_state=0)
    signs = 2.0 * classes - 1
    matrix = rbf_kernel(points, gamma=GAMMA) * np.outer(signs, signs)

    on_device: dict[Any, Any] = {}  # `backend` moves `args`, but not what a projection refers to

    def projection(v: Any) -> Any:
        xp = array_namespace(v)
        return project(v, on_device[xp] if xp in on_device else on_device.setdefault(xp, xp.asarray(signs)))

    result = cbbgpu.minimize(
        dual, np.zeros(len(signs)), (matrix,), jac=True, project=projection, method="abbmin", backend=options.backend
    ).to_numpy()
    print(result)

    inside = (result.x > 0) & (result.x < C)
    draw(
        points, signs, result.x, float(np.mean(-(signs * result.jac)[inside])) if inside.any() else 0.0, options.output
    )
    model = svm.SVC(C=C, gamma=GAMMA, tol=1e-9).fit(points, signs)
    theirs = np.zeros(len(signs))
    theirs[model.support_] = np.abs(model.dual_coef_[0])
    print(f"Relative difference from scikit-learn's objective: {abs(result.fun / dual(theirs, matrix)[0] - 1):.1e}")


if __name__ == "__main__":
    main()
