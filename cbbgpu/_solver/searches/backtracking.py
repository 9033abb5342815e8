"""Which t to try after a rejected trial: quadratic interpolation, as in section 3.5 of Nocedal and Wright.

The safeguard keeps it between sigma1 and sigma2 times the last t. Those are `shrink_min` and `shrink_max`.
"""

from typing import NamedTuple

from ..._records.totals import GradientTrial

# A search gives up below this fraction of both the proposed step and a step of one unit.
SHORTEST = 1e-32
# A trial is hopeless where the parabola's two curvatures agree to this fraction, and it overshoots by this factor.
_FIT = 0.2
_MARGIN = 1.2


class Backtracking(NamedTuple):
    shrink_min: float
    shrink_max: float
    halving: bool  # SPG2's safeguard, in place of clipping

    def shorten(self, f: float, trial: GradientTrial, t: float) -> float:
        """The minimiser of the parabola through f, its slope and the trial's f, with the safeguard."""
        curvature = trial.f - f - trial.slope
        if not trial.finite:
            minimiser = 0.0
        elif curvature > 0:
            minimiser = -0.5 * t * trial.slope / curvature
        else:
            minimiser = 0.5 * t
        if self.halving:
            return minimiser if self.shrink_min <= minimiser <= self.shrink_max * t else 0.5 * t
        return max(self.shrink_min * t, min(minimiser, self.shrink_max * t))

    def first_hopeful(self, f: float, reference: float, trial: GradientTrial, t: float) -> float:
        """The next t, past those that a parabola fitting both values and both slopes says would be rejected too."""
        shorter = self.shorten(f, trial, t)
        curvature = trial.f - f - trial.slope
        if self.halving or not (trial.finite and abs(trial.sy - 2 * curvature) < _FIT * trial.sy):
            return shorter
        while shorter > SHORTEST * t:
            slope = trial.slope * shorter / t
            rise = curvature * (shorter / t) ** 2
            if rise <= _MARGIN * (max(reference - f, 0) - slope):
                break
            shorter = self.shorten(0.0, trial._replace(f=slope + rise, slope=slope), shorter)
        return shorter
