"""The names that the solver's state has in a checkpoint. They belong to the format, and never change.

A field of the code may be renamed freely: only its entry here follows.
"""

import math
from typing import Any

import numpy as np

from .._constraints.safeguards import Setbacks
from .._constraints.scaling import Units
from .._constraints.subproblem import Round
from .._constraints.tolerances import Ranges
from .._metric.metric import OperatorScale
from .._metric.multilevel import Learning
from .._solver.best import Best
from .._solver.methods.bb import Cycle
from .._solver.methods.cg import ConjugateState
from .._solver.methods.lbfgs import InverseHessian
from .._solver.methods.step_norms import StepNorms
from .._solver.parts import Record
from .._solver.point import Point
from .._solver.rounding import Rounding
from .._solver.searches.nonmonotone import SearchState
from .._solver.stopping.candidates import Evidence
from .._solver.stopping.curvature import CurvatureRange
from .._solver.stopping.progress import Progress

# For each record, its names in the file. Where the field's own name differs, it follows a colon.
_NAMES: dict[type, str] = {
    Point: "f grad_norm nit nfev last_step rule f_start grad_norm_start size_start unit f_min least_fall",
    Best: "best_f:f best_grad_norm:grad_norm best_is_behind:is_behind passes_above_best:passes_above "
    "returned_to returns",
    Rounding: "rounding:is_reached noise is_single",
    Progress: "progress_nit:nit progress_nfev:nfev progress_f:f progress_grad_norm:grad_norm stride_nfev stride_f "
    "stride_grad_norm peak_noise:noise not_before_nfev:not_before least_gain setbacks neglects not_finite_nit "
    "null_steps saw_minus_infinity has_run_off",
    CurvatureRange: "shortest longest latest_shortest latest_longest stretch_from latest_gain stiffest flattest "
    "stretch_norm:norm",
    Evidence: "size sized_grad_norm sized_nit held_since:near_since probe_below level_below:infinity_below "
    "origin_below spread judged_nit",
    Cycle: "step uses is_longest threshold_factor short_steps",
    SearchState: "recent f_reference f_candidate since_min streak foreseen",
    ConjugateState: "step beta is_conjugate gg dg dd",
    InverseHessian: "count:stored newest inverse:R_inverse last_column:R_last_column energies:R_diagonal last_ss "
    "last_yy diagonal_share gamma q_scale a b r_norm is_definite blocks has_rescaled qq_shares yy_shares",
    StepNorms: "step_products:gram wr",
    OperatorScale: "operator_scale:scale",
    Learning: "grid_edges:edges grid_pairs:pairs",
    Round: "round:number round_began_at:began_at patience target ceiling first_violation last_gap first_f "
    "first_norm first_residual",
    Setbacks: "round_setbacks:count stalled_rounds:stalls doubted_f is_feasible has_no_bottom",
    Units: "level stiffness typical_size:size first_size stiffness_size next_survey",
    Ranges: "ranges:seen",
}


def fields_by_name(kind: type) -> dict[str, str]:
    """The field of this record that each name in the file stands for."""
    return {entry.partition(":")[0]: entry.rpartition(":")[2] for entry in _NAMES[kind].split()}


def to_state(records: list[Record]) -> dict[str, Any]:
    return {name: getattr(each, field) for each in records for name, field in fields_by_name(type(each)).items()}


def from_state(records: list[Record], state: dict[str, Any], version: int, has_operator: bool = False) -> None:
    """Fills the records. What an earlier version did not store keeps the value that a fresh start gives it."""
    if version == 1:  # it has fewer fields, and all its lengths were in units of 1
        state = to_state(records) | {"unit": 1.0} | state
    if version <= 2:
        state = {"has_run_off": False} | state
    if version <= 3 or (version == 4 and has_operator):
        state = to_state(records) | state | _for_the_confirmation(state)
    if version <= 4:
        state = {"has_rescaled": False} | state
    if version <= 5 and "nfev" in state:
        state = state | _for_version_6(state)
    for record in records:
        for name, field in fields_by_name(type(record)).items():
            fresh = getattr(record, field)
            saved = state[name]
            is_array = isinstance(fresh, np.ndarray)
            setattr(record, field, np.array(saved, float).reshape(fresh.shape) if is_array else saved)


def _for_the_confirmation(state: dict[str, Any]) -> dict[str, Any]:
    """x and its curvatures are measured again: up to version 3 they had no metric, and in 4 no operator."""
    return {
        "sized_grad_norm": math.inf,
        "held_since": -1,
        "origin_below": math.inf,
        "shortest": math.inf,
        "longest": 0.0,
        "latest_shortest": math.inf,
        "latest_longest": 0.0,
        "stretch_from": math.inf,
    }


def _for_version_6(state: dict[str, Any]) -> dict[str, Any]:
    """Up to version 5, progress was counted in iterations. Each since then is taken to have been one evaluation."""
    ahead = state["nfev"] - state["nit"]
    return {
        "progress_nfev": state["progress_nit"] + ahead,
        "stride_nfev": state["nfev"],
        "not_before_nfev": state.get("not_before", 0) + ahead,
        "peak_noise": 0.0,
        "flattest": 0.0,
        "judged_nit": 0,
        "first_f": math.inf,
        "first_residual": math.inf,
        "least_fall": 0.0,
        "is_feasible": False,
        "has_no_bottom": False,
    }
