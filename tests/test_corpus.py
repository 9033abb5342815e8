"""The corpus's judges and bookkeeping, and a slice of it through its command."""

import json

import numpy as np
import pytest
from commands import ROOT, python

from tests.corpus import fine_grids, nist, record, valleys
from tests.corpus.case import Outcome, outcome_of
from tests.corpus.families import FAMILIES


@pytest.mark.parametrize("name", nist.MODELS)
def test_each_model_gives_nists_certified_sum_of_squares(name):
    case, given = nist.regression(2 * list(nist.MODELS).index(name), "float64"), nist.datasets()[name]
    certified = np.array(given["certified"])
    f, g = case.fun(certified)
    assert f == pytest.approx(given["least"], rel=1e-9, abs=1e-20)
    assert np.abs(g * certified).max() < 1e-6 * np.sum(np.square(given["y"]))  # they have eleven digits
    assert (case.is_right(certified), case.is_right(case.x0)) == (True, False)


@pytest.mark.parametrize("make", [fine_grids.string, fine_grids.spline, fine_grids.beam, valleys.collinear])
def test_a_judge_accepts_newtons_answer_and_not_half_of_the_way_there(make):
    case = make(0, "float64")
    g = case.fun(case.x0)[1]
    hessian = np.array([case.fun(case.x0 + unit)[1] - g for unit in np.eye(g.size)])
    x = case.x0
    for _ in range(5):  # the differences are rounded
        x = x - np.linalg.solve(hessian, case.fun(x)[1])
    assert (case.is_right(x), case.is_right((x + case.x0) / 2)) == (True, False)


@pytest.mark.parametrize(
    ("status", "is_right", "truth", "outcome"),
    [
        ("CONVERGED", True, "CONVERGED", Outcome.SOLVED),
        ("CONVERGED", False, "CONVERGED", Outcome.FALSE_CLAIM),
        ("INFEASIBLE", True, "CONVERGED", Outcome.FALSE_CLAIM),
        ("INFEASIBLE", True, "INFEASIBLE", Outcome.SOLVED),
        ("PRECISION", True, "CONVERGED", Outcome.FALSE_FAILURE),
        ("MAXFUN", True, "UNBOUNDED", Outcome.UNSOLVED),
    ],
)
def test_outcomes(status, is_right, truth, outcome):
    assert outcome_of(status, is_right, truth) is outcome


def test_what_counts_as_a_loss():
    then = [("solved", 10), ("solved", 10), ("unsolved", 9), ("false claim", 9), ("unsolved", 9)]
    now = [("solved", 40), ("unsolved", 9), ("false claim", 9), ("unsolved", 9), ("solved", 9)]
    assert record.losses(now, then) == [1, 2]
    assert record.cost_ratio(now, then) == pytest.approx(4)


def test_the_command_fails_on_a_loss(tmp_path):
    def run(*more):
        return python("-m", "tests.corpus", "--quick", "--only", "mixed_units", *more, cwd=ROOT).returncode

    file = tmp_path / "record.json"
    assert (run("--save", file), run("--against", file)) == (0, 0)
    saved = json.loads(file.read_text())
    saved["endings"] = {title: [["solved", 1]] for title in saved["endings"]}  # ACBB does not solve this one
    file.write_text(json.dumps(saved))
    assert run("--against", file) == 1


@pytest.mark.parametrize("name", FAMILIES)
def test_the_first_problem_of_each_family_draws_no_false_claim(name):
    """In the family's first dtype. Of the overlapping peaks, float32 cannot resolve a few in a hundred."""
    for title, endings in record.solve_family((name, FAMILIES[name].dtypes[0]), first_seed=0, most=1).items():
        harms = sum(outcome in (Outcome.FALSE_CLAIM, Outcome.RAISED) for outcome, _ in endings)
        assert harms <= (0.05 * len(endings) if name == "batches.two_peaks" else 0), title
