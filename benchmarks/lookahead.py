"""Would one pass that measures a gradient and also writes the next trial point be faster than two?

While a step is being reused, the next point is known before the sums are. The guess is wasted when the sums then end
the cycle. This gives the idea its best chance: a sixth vector for the guess, and no guess unless f is acceptable and
the cycle has room. With five vectors there is a place for it only while x is the best point.
"""

import statistics
from typing import Any

import numpy as np

import cbbgpu
from cbbgpu._backends import choose_backend
from cbbgpu._measure import Measure
from cbbgpu._objective import Objective
from cbbgpu._solver.loop import Loop
from cbbgpu._solver.precision import PRECISIONS
from cbbgpu._solver.reference import reference_value
from cbbgpu._solver.state import State
from cbbgpu._solver.stopping import Limits
from cbbgpu._types import Array
from cbbgpu._vectors import cpu_passes
from cbbgpu._vectors.cpu import CpuKernels
from cbbgpu._vectors.layout import Layout
from cbbgpu._vectors.threads import compiled
from cbbgpu._vectors.workspace import Workspace

from . import common
from .overhead import triad_seconds


@compiled
def _measure_and_step(
    first: int, last: int, totals: Array, g: Array, g_new: Array, z: Array, step: float, out: Array
) -> None:
    for block in range(first, last):  # a block of g+ is still in cache for its second use
        cpu_passes.measure(block, block + 1, totals, g, g_new)
        cpu_passes.step(block, block + 1, z, g_new, step, out, True)


class GuessingKernels(CpuKernels):
    guess: tuple[Array, float, Array] | None = None  # the point to step from, the step, and where to write

    def measure(self, f: Array, g: Array, g_new: Array) -> Any:
        if self.guess is None:
            return super().measure(f, g, g_new)
        return [f, *self._reduce(_measure_and_step, 3, 1, g, g_new, *self.guess)]


class GuessingWorkspace(Workspace):
    kernels: GuessingKernels
    state: State
    sixth: Array
    guesses = hits = 0

    def try_step(self, step: float, t: float) -> Measure:
        self._release_trial_gradient()
        guess, state = self.kernels.guess, self.state
        if guess is not None and guess[0] is self.x and guess[1] == t * step:
            self._trial, self.sixth = self.sixth, self._trial
            self.hits += 1
        else:
            self._geometry.step(self.x, self.g, step, t, self._trial)
        f, self._trial_g = self._objective.evaluate(self._trial)
        likely = (
            t == 1 and state.nit > 0 and state.uses + 1 < cbbgpu.ACBB().max_cycle and f < reference_value(state, True)
        )
        self.kernels.guess = (self._trial, step, self.sixth) if likely else None
        self.guesses += likely
        return self._geometry.measure(f, self.x, self.g, self._trial_g, step, t)


def solve(problem: cbbgpu.problems.Problem, guessing: bool) -> tuple[float, Any]:
    """The solver's own seconds per evaluation, and the workspace at the end."""
    stopwatch, layout = common.Stopwatch(problem.inplace), Layout(choose_backend("numpy", None), problem.x0)
    objective, kernels = (
        Objective(stopwatch, "inplace", problem.args, layout),
        GuessingKernels(layout.size, layout.real),
    )
    workspace: Any = (GuessingWorkspace if guessing else Workspace)(
        layout, kernels, objective, problem.x0, None, None, True
    )
    point = workspace.start()
    workspace.state, workspace.sixth = State.at_start(point.f, point.grad_norm, 1 / point.grad_norm), layout.full(0.0)
    limits = Limits.checked(None, None, None, 120, None)
    Loop(cbbgpu.ACBB(), limits, PRECISIONS["float64"], workspace, workspace.state, True).run([])
    return stopwatch.between_calls(skip=12), workspace


if __name__ == "__main__":
    n = 200_000 if common.parser(__doc__).parse_args().quick else 20_000_000
    common.print_machine()
    rows = []
    for problem in (cbbgpu.problems.denoise(n), cbbgpu.problems.rosenbrock(n)):
        rounds = []
        for _ in range(3):
            (plain, first), (ahead, second) = solve(problem, False), solve(problem, True)
            triad = triad_seconds(n, "float64")
            rounds.append((plain / triad, ahead / triad))
        triads = (f"{statistics.median(column):.2f}" for column in zip(*rounds, strict=True))
        rows.append((problem.name, *triads, f"{second.hits} of {second.guesses}", np.array_equal(first.x, second.x)))
    headings = ("problem", "two passes, triads", "looking ahead, triads", "guesses used", "same iterates")
    common.print_table(f"n = {n:,}, float64", headings, rows)
