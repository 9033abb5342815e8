"""Everything that the loop remembers. With x and the best x, it is a whole checkpoint."""

from dataclasses import dataclass, field


@dataclass(slots=True, kw_only=True)
class State:
    # The current point.
    f: float
    grad_norm: float
    nit: int = 0
    nfev: int = 1
    last_step: float = 0.0  # t alpha, which led here

    # The step rule.
    step: float  # alpha, to be tried next
    uses: int = 0  # m
    rule: str = ""  # the rule that set alpha here; empty within a cycle
    threshold_factor: float = 1.0  # ABBmin's tau over its starting value
    short_steps: list[float] = field(default_factory=list)  # ABBmin's last BB2 steps

    # The line search.
    recent: list[float]  # the last M values
    f_reference: float  # f_r
    f_min: float
    f_candidate: float  # f_c, the largest value since f_min
    since_min: int = 0  # l
    streak: int = 0  # p, first trials accepted in a row
    foreseen: int = 0  # rejections in a row that a parabola predicted
    rounding: bool = False  # changes in f have come near its rounding error
    noise: float = 0.0  # the rounding error seen in f

    # Stopping.
    f_start: float
    grad_norm_start: float
    progress_nit: int = 0  # the last iteration that made progress
    progress_f: float
    progress_grad_norm: float
    not_finite_nit: int = -1  # the last iteration whose step was limited by a trial that was not finite
    null_steps: int = 0  # steps too short to move x, since the gradient norm last made progress
    saw_minus_infinity: bool = False

    # The best point.
    best_f: float
    best_grad_norm: float
    best_is_behind: bool = False  # it is an earlier point, held in a vector of its own

    @classmethod
    def at_start(cls, f: float, grad_norm: float, step: float) -> "State":
        return cls(
            f=f,
            grad_norm=grad_norm,
            step=step,
            recent=[f],
            f_reference=f,
            f_min=f,
            f_candidate=f,
            f_start=f,
            grad_norm_start=grad_norm,
            progress_f=f,
            progress_grad_norm=grad_norm,
            best_f=f,
            best_grad_norm=grad_norm,
        )
