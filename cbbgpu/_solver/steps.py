"""Step rules. Each reads the accepted trial and, at the end of a cycle, names the next step and its reason."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from .._measure import Measure
from .methods import ACBB, BB, CBB, SPG, ABBmin, Method
from .state import State

NewStep: TypeAlias = tuple[float, str] | None

# Without positive curvature there is no BB step, and a longer step is the only way to find some.
_GROWTH = 10.0


def unit_step(point: Measure) -> float:
    """The step that moves x by 1 in the sup-norm."""
    return 1 / point.direction_norm if point.direction_norm > 0 else math.inf


def clip_step(method: Method, step: float) -> float:
    return max(method.min_step, min(step, method.max_step))


def _reason_to_renew(method: ACBB, state: State, trial: Measure, shortened: bool) -> str:
    if state.nit == 1:
        return "first"
    if state.uses >= method.max_cycle:
        return "R1"
    length = math.sqrt(trial.ss)
    scale = abs(trial.f) / trial.grad_norm if trial.grad_norm > 0 else math.inf
    if length < min(method.c1 * scale, 1) and trial.sy >= method.cosine * length * math.sqrt(abs(trial.yy)):
        return "R2"
    if length >= max(method.c2 * scale, 1):
        return "R3"
    return "R4" if shortened or trial.blocked else ""


def _acbb(method: ACBB, state: State, trial: Measure, shortened: bool) -> NewStep:
    state.uses += not shortened
    reason = _reason_to_renew(method, state, trial, shortened)
    if reason and trial.sy > 0:  # T1
        return trial.ss / trial.sy, reason
    if state.uses >= 1.5 * method.max_cycle:
        return max(unit_step(trial), _GROWTH * state.step), "T2"
    return None


def _bb(method: Method, state: State, trial: Measure, shortened: bool) -> NewStep:
    return (trial.ss / trial.sy, "BB1") if trial.sy > 0 else (_GROWTH * state.last_step, "grow")


def _cbb(method: CBB, state: State, trial: Measure, shortened: bool) -> NewStep:
    state.uses += 1
    return _bb(method, state, trial, shortened) if state.nit == 1 or state.uses >= method.cycle else None


def _spg(method: SPG, state: State, trial: Measure, shortened: bool) -> NewStep:
    return (trial.ss / trial.sy, "BB1") if trial.sy > 0 else (method.max_step, "grow")


def _abbmin(method: ABBmin, state: State, trial: Measure, shortened: bool) -> NewStep:
    if trial.sy <= 0 or trial.yy <= 0:
        # The last step may have been a very short one, far below the scale that the curvature sets.
        return max(_GROWTH * state.last_step, -trial.ss / trial.sy if trial.sy < 0 else 0.0), "grow"
    long, short = trial.ss / trial.sy, trial.sy / trial.yy
    state.short_steps.append(clip_step(method, short))
    del state.short_steps[: -method.window]
    if short < method.threshold * state.threshold_factor * long:
        state.threshold_factor *= 0.9
        return min(state.short_steps), "BB2"
    state.threshold_factor *= 1.1
    return long, "BB1"


_RULES: dict[str, Callable[[Any, State, Measure, bool], NewStep]] = {
    ACBB.name: _acbb,
    CBB.name: _cbb,
    BB.name: _bb,
    SPG.name: _spg,
    ABBmin.name: _abbmin,
}


def update_step(method: Method, state: State, trial: Measure, shortened: bool) -> None:
    renewal = _RULES[method.name](method, state, trial, shortened)
    if renewal is None:
        state.rule = ""
    else:
        state.step, state.rule, state.uses = clip_step(method, renewal[0]), renewal[1], 0
