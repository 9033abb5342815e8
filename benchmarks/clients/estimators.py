"""scikit-learn's and statsmodels' estimators, on L-BFGS-B and on `scipy_lbfgsb` in its place."""

import statistics
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import statsmodels.api as sm
from sklearn import datasets, gaussian_process, linear_model, neighbors, neural_network

from ..support import common
from ..support.substitution import Tally, substituted

SAME = 1e-3  # objectives within this share of max(1, f) count as equal


def fits(seed: int) -> dict[str, Callable[[], Any]]:
    """On a random nine tenths of each data set that scikit-learn ships, raw and standardised."""
    found: dict[str, Callable[[], Any]] = {}
    kernel = 1.0 * gaussian_process.kernels.RBF(3.0)
    for name in ("breast_cancer", "wine", "digits", "iris", "diabetes"):
        raw, y = getattr(datasets, f"load_{name}")(return_X_y=True, **({"scaled": False} if name == "diabetes" else {}))
        rows = np.random.default_rng(seed).permutation(len(y))[: int(0.9 * len(y))]
        raw = raw[rows]
        y = y[rows]
        scaled = (raw - raw.mean(axis=0)) / (raw.std(axis=0) + 1e-12)
        for form, x in (("raw", raw), ("scaled", scaled)):
            kinds = (
                ["HuberRegressor", "PoissonRegressor", "GammaRegressor"]
                if name == "diabetes"
                else ["LogisticRegression"]
            )
            found |= {f"{kind}, {name}, {form}": partial(getattr(linear_model, kind)().fit, x, y) for kind in kinds}
        if name == "diabetes":
            process = gaussian_process.GaussianProcessRegressor(
                kernel + gaussian_process.kernels.WhiteKernel(), normalize_y=True
            )
            found[f"Gaussian process, {name}"] = partial(process.fit, scaled[:200], y[:200])
            found[f"statsmodels' Poisson, {name}"] = partial(
                sm.Poisson(y, sm.add_constant(scaled)).fit, method="lbfgs", disp=0
            )
            continue
        network = neural_network.MLPClassifier((20,), solver="lbfgs", random_state=seed)
        found[f"MLP, {name}"] = partial(network.fit, scaled, y)
        found[f"NCA, {name}"] = partial(
            neighbors.NeighborhoodComponentsAnalysis(2, random_state=seed).fit, scaled[:300], y[:300]
        )
        if name == "breast_cancer":
            found[f"Gaussian process, {name}"] = partial(
                gaussian_process.GaussianProcessClassifier(kernel).fit, scaled[:150], y[:150]
            )
            found[f"Gaussian process from a length of 1, {name}"] = partial(
                gaussian_process.GaussianProcessClassifier(1.0 * gaussian_process.kernels.RBF()).fit,
                scaled[:120],
                y[:120],
            )
            found[f"statsmodels' Logit, {name}"] = partial(
                sm.Logit(y, sm.add_constant(scaled[:, :5])).fit, method="lbfgs", disp=0
            )
    return found


def run(fit: Callable[[], Any], ours: bool) -> tuple[Tally, str]:
    with substituted(ours) as tally, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit()
    return tally, ", ".join(sorted({each.category.__name__ for each in caught} - {"DeprecationWarning"}))


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    options = parser.parse_args()
    common.print_machine()
    for seed in options.seeds:
        rows = []
        ratios = []
        higher = []
        lower = []
        for name, fit in list(fits(seed).items())[: 2 if options.quick else None]:
            mine, my_warnings = run(fit, True)
            theirs, their_warnings = run(fit, False)
            ratios.append(mine.evaluations / theirs.evaluations)
            excess = float(mine.fun - theirs.fun) / max(1, abs(float(theirs.fun)))
            higher += [f"{name} ({excess:.0e})"] * (excess > SAME)
            lower += [f"{name} ({excess:.0e})"] * (excess < -SAME)
            rows.append((name, mine.evaluations, theirs.evaluations, f"{excess:.0e}", my_warnings, their_warnings))
        headings = (
            "fit",
            "our evaluations",
            "L-BFGS-B's",
            "our f less its f, over max(1, f)",
            "our warnings",
            "its warnings",
        )
        common.print_table(f"Seed {seed}", headings, rows)
        print(f"\nEvaluations over L-BFGS-B's, as a geometric mean: {statistics.geometric_mean(ratios):.2f}")
        for word, names in (("higher", higher), ("lower", lower)):
            print(f"A {word} objective than L-BFGS-B's in {len(names)} of {len(rows)}: {'; '.join(names)}")


if __name__ == "__main__":
    main()
