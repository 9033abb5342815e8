"""Time to tolerance against other solvers, with one objective, start, tolerance and judge for all."""

import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import skimage
import threadpoolctl
from array_api_compat import array_namespace
from matplotlib.patches import Patch

import cbbgpu
from cbbgpu._backends import BackendUnavailable, choose_backend, move
from cbbgpu._types import Array
from cbbgpu._watch.plots import new_figure

from .. import workloads
from ..support import common
from ..support.solvers import SOLVERS, WITHOUT_BOUNDS, Counted, Outcome, Solver, Task, run, with_copies

_OURS = ("L-BFGS", "L-BFGS, 1 pair", "ACBB", "ABBmin", "CG")
_PEERS = ("L-BFGS-B", "pycgdescent", "SciPy's CG", "torch LBFGS", "optax L-BFGS")
_REST = 0.2  # seconds, for the last solver's threads to stop spinning
_LONG = 3.0  # seconds; a longer solve evens out the noise by itself, and is not repeated


class Case(NamedTuple):
    title: str
    fill: Callable[..., Any]  # fill(x, out, *args) on flat vectors, NumPy's or CuPy's
    x0: Array
    args: tuple[Any, ...]
    gtol: float
    bounds: tuple[Array, Array] | None = None


def retina(quick: bool) -> Case:
    """A cheap objective: one compiled pass."""
    clean = skimage.color.rgb2gray(skimage.data.retina())[:: 40 if quick else 1, :: 40 if quick else 1]
    problem = cbbgpu.problems.denoise(clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape))

    def fill(x: Array, out: Array, *args: Any) -> Any:
        return problem.inplace(x.reshape(clean.shape), out.reshape(clean.shape), *args)

    return Case("Denoising retina", fill, problem.x0.ravel(), problem.args, 1e-5)


def regression(quick: bool, condition: float) -> Case:
    """A costly objective: two products with a dense matrix, far larger than x."""
    samples, features = (200, 20) if quick else (20_000, 1_000)
    random = np.random.default_rng(0)
    design = random.standard_normal((samples, features)) * np.geomspace(1, condition**-0.5, features)
    labels = random.random(samples) < scipy.special.expit(design @ random.standard_normal(features) / features**0.5)

    def fill(w: Array, out: Array, design: Array, labels: Array) -> Any:
        xp = array_namespace(w)
        scores = design @ w
        softplus = xp.logaddexp(0.0, scores)
        out[...] = (xp.exp(scores - softplus) - labels) @ design + 0.01 * w
        return xp.sum(softplus - labels * scores) + 0.005 * (w @ w)

    title = f"Dense logistic regression, {'scaled' if condition == 1 else 'badly scaled'}"
    return Case(title, fill, np.zeros(features), (design, labels.astype(float)), 1e-3)


def from_workload(title: str, workload: workloads.Workload) -> Case:
    return Case(title, workload.fill, workload.x0, workload.args, workload.task().gtol, workload.bounds)


def gpu_solvers(case: Case) -> dict[str, Solver]:
    """cbbgpu on the device, and the usual workaround: SciPy on the host, with x and the gradient copied each time."""
    try:
        gpu = choose_backend("cupy", None)
    except BackendUnavailable:
        return {}
    args = move(case.args, gpu)

    def on_device(task: Task, f: Counted) -> tuple[Array, bool, str]:
        options: dict[str, Any] = {"method": "lbfgs", "bounds": task.bounds, "gtol": task.gtol, "maxfun": task.budget}
        result = cbbgpu.minimize(case.fill, task.x0, args, jac="inplace", backend="cupy", **options).to_numpy()
        f.count = result.nfev
        return result.x, result.success, result.status.name

    copying = with_copies(gpu, lambda x, out: case.fill(x, out, *args), case.x0.size)

    def by_scipy(task: Task, f: Counted) -> tuple[Array, bool, str]:
        counted = Counted(replace(task, fill=copying))
        try:
            return SOLVERS["L-BFGS-B"](task, counted)
        finally:
            f.count = counted.count

    return {"L-BFGS on the GPU": on_device, "L-BFGS-B, objective on the GPU": by_scipy}


def scipy_blas_threads(case: Case) -> Any:
    """SciPy has a BLAS of its own. On a small x its threads only spin, and would halve the objective's speed."""
    pools = threadpoolctl.ThreadpoolController()
    files = [pool["filepath"] for pool in pools.info() if "scipy.libs" in pool["filepath"]]
    return pools.select(filepath=files).limit(limits=1 if case.x0.size < 100_000 else None)


def compare(case: Case, repeats: int, rivals: tuple[str, ...] = (*_OURS, *_PEERS)) -> dict[str, list[Outcome]]:
    task = Task(lambda x, out: float(case.fill(x, out, *case.args)), case.x0, case.gtol, 5000, case.bounds)
    names = [name for name in rivals if case.bounds is None or name not in WITHOUT_BOUNDS]
    solvers = {name: SOLVERS[name] for name in names} | gpu_solvers(case)
    for name, solver in solvers.items():  # imports and compilation stay out of the times
        run(solver, replace(task, budget=28 if name.startswith("optax") else 8))
    outcomes: dict[str, list[Outcome]] = {name: [] for name in solvers}
    for _ in range(repeats):
        for name, solver in solvers.items():
            if not outcomes[name] or outcomes[name][0].seconds < _LONG:
                time.sleep(_REST)
                outcomes[name].append(run(solver, task))
    return outcomes


def tabulate(case: Case, outcomes: dict[str, list[Outcome]]) -> dict[str, float]:
    """Also returns the times."""
    times = {name: statistics.median(outcome.seconds for outcome in runs) for name, runs in outcomes.items()}
    rows = [
        (
            name,
            f"{times[name]:.3g}" + ("" if runs[0].solved else f", unsolved at {runs[0].grad_norm:.0e}"),
            f"{np.ptp([outcome.seconds for outcome in runs]) / times[name]:.0%}" if len(runs) > 1 else "one run",
            runs[0].evaluations,
            f"{times[name] / min(times.values()):.2f}",
        )
        for name, runs in outcomes.items()
    ]
    headings = ("solver", "seconds", "spread", "evaluations", "time over the fastest")
    common.print_table(f"{case.title}, n = {case.x0.size:,}, gtol {case.gtol:.1g}", headings, rows)
    return times


def show(case: Case, outcomes: dict[str, list[Outcome]], panel: Any) -> None:
    times = tabulate(case, outcomes)
    colours = ["C0" if name.removesuffix(" on the GPU") in _OURS else "0.65" for name in times]
    labels = [f"{times[name]:.3g} s" + ("" if runs[0].solved else ", unsolved") for name, runs in outcomes.items()]
    panel.bar_label(panel.barh(list(times), list(times.values()), color=colours), labels, padding=3)
    panel.set_title(f"{case.title}\n{case.x0.size:,} variables", fontsize="medium")
    panel.set(xlabel="seconds to tolerance", xlim=(0, 1.3 * max(times.values())))
    panel.invert_yaxis()


CASES: dict[str, Callable[[bool], Case]] = {
    "retina": retina,
    "deblur": lambda quick: from_workload(
        "Deblurring by FFT, x ≥ 0", workloads.deblur_nonnegative(0, 32 if quick else 512)
    ),
    "ct": lambda quick: from_workload("CT reconstruction", workloads.ct(0, 32 if quick else 512)),
    "scaled": lambda quick: regression(quick, 1),
    "badly-scaled": lambda quick: regression(quick, 1e3),
}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3)
    common.add_output(parser)
    options = parser.parse_args()
    common.print_machine()
    figure = new_figure(13, 6.6)
    panels = figure.subplots(2, 3).ravel()
    for name, panel in zip(options.cases, panels, strict=False):
        case = CASES[name](options.quick)
        with scipy_blas_threads(case):
            show(case, compare(case, 1 if options.quick else options.repeats), panel)
    for panel in panels[len(options.cases) :]:
        panel.set_axis_off()
    keys = [Patch(color="C0", label="cbbgpu's methods"), Patch(color="0.65", label="other libraries")]
    panels[-1].legend(handles=keys, loc="center", fontsize="large", frameon=False)
    common.save(figure, options.out, "peers.png")


if __name__ == "__main__":
    main()
