"""The scalars of one row, and the settings that all rows share.

Each variable has a `scale`, which is the size of x0 unless the start shows it to be far smaller than the others. It
shapes the first D, and the norms that judge progress. Only `grad_norm`, for a caller's tolerance, is without it.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple, TypeAlias

from ..._solver.precision import Precision
from ..._solver.stopping.words import Flag, Real
from ..._types import Array

# Like `Real` and `Flag`, it is a value for each row: an array, or a scalar in a kernel.
Whole: TypeAlias = Annotated[Array, "int"]

RUNNING = -1  # a row's status until it has one of `Status`
GROWTH = 10.0  # of D, after a step that met no positive curvature
# What the trial under way is for. All but the first two are probes, which `confirmation.py` judges.
SEARCH, RETREAT, ROUND, LEAP, NUDGE, PLATEAU, CONJUGATE, NEAR_ORIGIN, ORIGIN, INFINITY = range(10)


@dataclass(slots=True)
class Row:
    status: Whole  # RUNNING, or a `Status`
    nit: Whole  # accepted steps
    nfev: Whole  # evaluations
    f: Real  # at x
    grad_norm: Real  # the sup-norm of the projected gradient q
    norm: Real  # and of q times the scale
    x_norm: Real  # the sup-norm of x over the scale
    tolerance: Real  # the caller's, on `grad_norm`; or 0
    f_start: Real  # f at x0
    norm_start: Real  # `norm` there
    is_confined: Flag  # every variable has two finite bounds

    # The trial under way is P(multiple x + t d).
    phase: Whole  # SEARCH or another of those above
    multiple: Real  # 1; or 0 for a probe, whose point is d itself
    t: Real  # the multiple of the direction d
    remembered: Whole  # how many of the latest places in the ring of pairs count
    has_pairs: Flag  # one of those holds a pair

    # The line search. A probe's length is bracketed by `low_t` and `high_t` too.
    trials: Whole  # before the one under way
    low_t: Real  # the longest step known to be short of the minimum
    low_f: Real  # f there
    low_rate: Real  # df/dt there
    low_steepness: Real  # the same as a share of that at x
    high_t: Real  # the shortest step known to be beyond it, or inf
    high_f: Real  # f there; inf if the trial was not finite
    high_rate: Real  # df/dt there
    lowest_t: Real  # the trial of lowest f, or 0
    lowest_f: Real  # f there
    noise: Real  # the rounding error seen in f
    witnesses: Whole  # trials in a row at which f rose in proportion to t, against the gradient

    # As in `Progress`.
    progress_nfev: Whole  # the evaluations by the last iteration that made progress
    progress_f: Real  # the last f that was progress
    progress_norm: Real  # and the last such `norm`
    saw_minus_infinity: Flag  # at any trial
    cause: Whole  # RUNNING, or the status of a stall, if its last probe does not pass
    stride_nfev: Whole
    stride_f: Real
    stride_norm: Real
    not_before: Whole
    least_gain: Real
    setbacks: Real

    # Candidates for success, with the names of `Slope`, `CurvatureRange` and `Evidence`. Steps are along D q.
    rate: Real
    reach: Real
    travel: Real  # the fall so far, counted at the latest curvature
    longest: Real
    latest_longest: Real
    stretch_from: Real
    near_since: Whole
    probe_below: Real
    infinity_below: Real
    origin_below: Real

    # The confirmation under way.
    probes: Whole  # so far
    length: Real  # of the one under way
    usual_length: Real  # to the minimum along the first round's probe; 0 until that has ended
    allowed: Real  # the fall that is negligible
    is_stuck: Flag  # no iteration can do better
    is_noisy: Flag  # f did not fall where a probe said that it would
    is_at_infinity: Flag  # f falls to a limit there
    has_no_valley: Flag  # by the evidence of the steps
    directions: Whole  # that conjugate probes have measured
    decrement: Real  # the largest fall along one of those, if it is not negligible


class Settings(NamedTuple):
    """What is fixed when the rule is compiled. The floats are those of `Precision`."""

    is_default_test: bool
    learns_diagonal: bool
    directions: int  # the conjugate probes that a success needs; 0 for a large problem
    eps: float
    stiff_share: float
    flat_share: float
    floor: float
    negligible: float
    vanished: float
    beyond_f: float
    probe: float
    allowance: float
    flat: float
    largest: float

    @classmethod
    def of(cls, precision: Precision, is_default_test: bool, learns_diagonal: bool, directions: int) -> "Settings":
        shared = {name: getattr(precision, name) for name in cls._fields if hasattr(precision, name)}
        return cls(is_default_test, learns_diagonal, directions, **shared)


class Budget(NamedTuple):
    maxiter: Whole
    maxfun: Whole
    creep_window: Whole  # the evaluations that a row may go without a stride
