"""Why a solve ended."""

from enum import IntEnum


class Status(IntEnum):
    """The cause of a stop. Only `CONVERGED` is a success."""

    CONVERGED = 0
    MAXITER = 1
    MAXFUN = 2
    MAX_TIME = 3
    CALLBACK = 4
    PRECISION = 5
    BAD_GRADIENT = 6
    UNBOUNDED = 7
    NOT_FINITE_AT_START = 8
    NOT_FINITE = 9
    NOT_POSITIVE_DEFINITE = 10
    ABOVE_BEST = 11
    BADLY_SCALED = 12
    INFEASIBLE = 13


MESSAGES = {
    Status.CONVERGED: "Converged: the gradient passes the stopping test.",
    Status.MAXITER: "Reached the iteration limit. Raise maxiter or precondition, and put any abs(x) in penalty=.",
    Status.MAXFUN: "Reached the evaluation limit. Raise maxfun, or pass a preconditioner.",
    Status.MAX_TIME: "Reached the time limit. Raise max_time, or go on from a checkpoint.",
    Status.CALLBACK: "The callback raised StopIteration. Start again from result.x to go on.",
    Status.PRECISION: (
        "No progress is left at this precision: rounding hides the changes in f and in the gradient. "
        "Loosen gtol. If grad_norm is still large, check the gradient, and that f is smooth: "
        "a term such as abs(x) belongs in penalty=, for instance as cbbgpu.L1(weight)."
    ),
    Status.BAD_GRADIENT: (
        "f rises where the gradient says that it falls: check the gradient, for instance with cbbgpu.check_gradient. "
        "A term with a kink, such as abs(x), belongs in penalty=."
    ),
    Status.UNBOUNDED: "f appears to be unbounded below. Check its sign, or add bounds or a regulariser.",
    Status.NOT_FINITE_AT_START: (
        "f or the gradient is not finite (NaN, inf, or too large to square) at x0. Start inside the domain of f; "
        'with jac="inplace", set every element of out.'
    ),
    Status.NOT_FINITE: (
        "Every step that would make progress gives an f or a gradient that is not finite (NaN or inf). "
        "Keep x inside the domain of f with bounds, or guard the objective's divisions, roots and logarithms."
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "A is not positive definite: v.Av <= 0 for some v, where A is the quadratic's matrix or the preconditioner. "
        "Check its sign, or add a multiple of the identity."
    ),
    Status.ABOVE_BEST: (
        "The gradient passes the stopping test, but f was clearly lower at an earlier point, which was not kept. "
        'Pass keep_best=True, or method="lbfgs", whose f never rises.'
    ),
    Status.BADLY_SCALED: (
        "Some variables can still lower f, but the steps neglect them: their units differ too much from the others'. "
        "Pass precondition= with the square of each variable's typical size, or shift and scale the variables to "
        "about 1."
    ),
    Status.INFEASIBLE: (
        "No point near x meets the constraints and the bounds. This is a local finding: unless they are convex, "
        "another start may do better. Check their limits and signs."
    ),
}
CONSTRAINTS_NOT_FINITE = (
    "The gradient, a constraint or its derivative is not finite (NaN, inf, or too large to square) at x0. "
    "Start inside the domain of each."
)
OUTRUNS_THE_PENALTIES = (
    "Outside the constraints, f falls faster than any penalty rises, and every round ran off there. Start nearer to "
    "the answer, or add bounds."
)
SINGULAR_PRECONDITIONER = (
    "precondition returns 0 for some variables whose gradient is not 0, so it is not positive definite, and they "
    "could never move. To hold a variable where it is, give it equal lower and upper bounds."
)
INFINITE_PRECONDITIONER = (
    "precondition returned NaN or inf for a finite gradient. Guard its divisions, such as that by a diagonal with "
    "zeros in it."
)
TRY_A_GRID = " If x lies on a grid, as an image does, precondition=cbbgpu.Grid() may need far fewer evaluations."
SMOOTH_VALLEY = (
    "f can still fall along a smooth change of x, which the steps neglect: it is far flatter than a rough one. That is "
    "usual on a fine grid, and needs a preconditioner."
)
LEARN_THE_UNITS = ' Or use method="lbfgs", whose diagonal learns the units.'
NAME_THE_UNITS = " Or pass x0 as a nest, with a leaf for each unit."
RANDOM_OBJECTIVE = (
    "The loss f differs between two evaluations at the same point, so no search can go by it. Take out what is random: "
    "dropout (call model.eval()), minibatches, or numbers drawn inside the objective."
)
_MORE_DIGITS = (
    " For more digits than float32 has, use float64. A GPU may round float32 products further, to TF32: turn that off "
    'with torch.backends.fp32_precision = "ieee", or by setting jax_default_matmul_precision to "highest".'
)


def noisy(size: float, f: float) -> str:
    return (
        f" f has noise of about {size:.1g}, where it is {f:.6g}: by that much, it changes in ways that its gradient "
        "does not explain, as it does with a loose tolerance in an inner solve. To accept the noise, pass ftol."
    )


def failed_prox(name: str) -> str:
    return f"{name} returned NaN or inf for a finite point. Guard its divisions, such as that by a norm of 0."


def infeasible(name: str, violation: float) -> str:
    return f"{name} is still {violation:.3g} beyond its limit. {MESSAGES[Status.INFEASIBLE]}"


def wrong_derivative(kind: str, name: str) -> str:
    return (
        f"The {kind} of {name} is wrong: it disagrees with differences of that constraint's values, or the constraint "
        "has a kink at x. Check it, for instance with cbbgpu.check_gradient(constraint, x)."
    )


def kinked(name: str) -> str:
    return (
        f"{name} has a kink at x, as a norm has at 0, so its multiplier cannot settle. x may be near the answer all "
        "the same. Smooth it, as in sqrt(x.x + delta**2), or pass the projection on its set as project=."
    )


def advice_on_precision(real: str) -> str:
    return _MORE_DIGITS if real == "float32" else ""


class Stop(Exception):
    """Ends the loop from wherever the cause is found. It never reaches the caller."""

    def __init__(self, status: Status) -> None:
        self.status = status
