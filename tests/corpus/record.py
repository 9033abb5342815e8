"""Solves the families, and compares the outcomes of two runs.

A record maps "family, solver, dtype" to a list with an outcome and a count of evaluations for each problem.
"""

import statistics
import warnings
from collections import Counter, defaultdict

from .case import Outcome
from .families import FAMILIES, is_served, solver_options


def solve_family(part, first_seed, most):
    name, dtype = part
    family = FAMILIES[name]
    if not is_served(name):
        return {}
    record = defaultdict(list)
    with warnings.catch_warnings(action="ignore"):
        for seed in range(first_seed, first_seed + min(family.count, most)):
            case = family.make(seed, dtype)
            for solver in family.solvers:
                if options := solver_options(solver):
                    record[f"{name}, {solver}, {dtype}"] += _endings(case, options)
    return dict(record)


def _endings(case, options):
    try:
        return case.endings(options)
    except ArithmeticError:  # from an objective that was asked for an absurd point
        return [(Outcome.RAISED, 0)]


def summary(endings):
    """The count of each outcome, and the geometric mean of the evaluations."""
    counts = Counter(outcome for outcome, _ in endings)
    spent = [evaluations for _, evaluations in endings if evaluations]
    return *(counts[outcome] or "" for outcome in Outcome), round(statistics.geometric_mean(spent)) if spent else ""


def losses(endings, earlier):
    """The places of the problems that were solved and no longer are, or that newly make a false claim or raise."""
    harmful = Outcome.FALSE_CLAIM, Outcome.RAISED
    pairs = enumerate(zip(endings, earlier, strict=False))
    return [
        place
        for place, ((now, _), (then, _)) in pairs
        if now != then and (then == Outcome.SOLVED or (now in harmful and then not in harmful))
    ]


def cost_ratio(endings, earlier):
    """Of the evaluations, where both solve. None if there is no such problem."""
    pairs = zip(endings, earlier, strict=False)
    ratios = [count / before for (now, count), (then, before) in pairs if now == then == Outcome.SOLVED]
    return statistics.geometric_mean(ratios) if ratios else None
