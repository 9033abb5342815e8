"""Real processes under mpiexec; `mpi_scenarios.py` is what they run."""

import json

import numpy as np
import pytest
from commands import ROOT, output, python

import cbbgpu

SCRIPT = ROOT / "tests" / "ranks" / "mpi_scenarios.py"
DIAGONAL, CENTRE = np.geomspace(1, 300, 23), np.linspace(-2, 2, 23)
METHODS = ["acbb", "cbb", "bb", "spg", "abbmin", "lbfgs"]


def run(scenario, folder, ranks):
    output(SCRIPT, scenario, folder, ranks=ranks)
    return json.loads((folder / "outcomes.json").read_text())


@pytest.fixture(scope="module", params=[1, 2, 3])
def outcomes(request, tmp_path_factory):
    return run("everything", tmp_path_factory.mktemp("mpi"), request.param)


def agreed(ranks):
    """What all ranks report alike, and x joined up."""
    assert len({json.dumps(rank["shared"]) for rank in ranks}) == 1
    return ranks[0]["shared"], np.concatenate([rank["x"] for rank in ranks])


def test_every_method_finds_the_minimiser(outcomes):
    expected = dict.fromkeys([*METHODS, "cg", "prp+", "fused", "callable", "acbb Grid", "lbfgs Grid"], CENTRE)
    expected |= {f"{method} bounded": np.clip(CENTRE, -1, 0.5) for method in METHODS}
    for method in ("lbfgs", "cg"):
        expected |= {f"{method} {case}": CENTRE for case in ("fused", "callable", "scaled on one rank")}
    expected["bounded on one rank"] = expected["lbfgs bounded on one rank"] = np.minimum(CENTRE, 0.5)
    for name, solution in expected.items():
        shared, x = agreed(outcomes[name])
        assert shared["status"] == "CONVERGED"
        np.testing.assert_allclose(x, solution, atol=1e-9)


def test_a_callable_may_be_on_one_rank_alone_and_a_grid_may_not(outcomes):
    shared, x = agreed(outcomes["callable on one rank"])
    assert shared["status"] == "CONVERGED"
    np.testing.assert_allclose(x, CENTRE, atol=1e-5)
    ranks = outcomes["Grid on one rank"]
    assert all(("has a Grid must be the same" in rank.get("error", "")) == (len(ranks) > 1) for rank in ranks)


@pytest.mark.parametrize(("method", "error"), [("acbb", 1e-10), ("cg", 1e-10), ("lbfgs", 1e-4)])
def test_the_steps_are_the_serial_ones(outcomes, method, error):
    def fun(x):
        error = x - CENTRE
        return (DIAGONAL * error**2 / 2 + error**4 / 4).sum(), DIAGONAL * error + error**3

    serial = cbbgpu.minimize(fun, np.zeros(23), jac=True, maxiter=10, keep_best=False, method=method)
    for name in (
        ("ten steps", "stop", "stop at maxiter") if method == "acbb" else (f"{method} ten steps", f"{method} stop")
    ):
        shared, x = agreed(outcomes[name])
        assert (shared["nit"], shared["fun"]) == (10, pytest.approx(serial.fun, rel=100 * error))
        np.testing.assert_allclose(x, serial.x, atol=error)


def test_lbfgs_learns_the_blocks_however_the_ranks_share_them(tmp_path):
    outcomes = run("blocks", tmp_path, 3)
    for name, ranks in outcomes.items():
        shared, _ = agreed(ranks)
        assert shared["fun"] < 1e-10, name
    assert outcomes["resumed"] == outcomes["some of each block, flat"]


def test_the_default_verdict_holds_in_any_units(outcomes):
    for name in ("acbb", "lbfgs", "cg", "at zero"):
        shared, x = agreed(outcomes[f"faint {name}"])
        assert shared["status"] == "CONVERGED"
        np.testing.assert_allclose(x, 0 if name == "at zero" else CENTRE, atol=2e-5)


@pytest.mark.parametrize("method", ["acbb", "lbfgs", "cg"])
def test_a_rank_in_another_unit_is_not_neglected(outcomes, method):
    ranks = outcomes[f"neglected {method}"]
    shared, x = agreed(ranks)
    x[-len(ranks[-1]["x"]) :] /= 1e9
    assert shared["status"] == "CONVERGED"
    np.testing.assert_allclose(x, CENTRE, atol=2e-5)


@pytest.mark.parametrize("method", ["acbb", "lbfgs"])
def test_an_l1_penalty_is_summed_over_the_ranks(outcomes, method):
    shared, x = agreed(outcomes[f"{method} l1"])
    error = x - CENTRE
    g = DIAGONAL * error + error**3
    np.testing.assert_allclose(g[x != 0], -50 * np.sign(x[x != 0]), atol=1e-8)
    assert 0 < np.abs(g[x == 0]).max() <= 50
    assert shared["fun"] == pytest.approx((DIAGONAL * error**2 / 2 + error**4 / 4 + 50 * np.abs(x)).sum())


def test_one_or_two_small_collectives_per_evaluation(outcomes):
    acbb, lbfgs, cg = outcomes["collectives"][0]
    assert acbb == cg == {"per evaluation": 1, "bytes": 88}
    assert lbfgs["per evaluation"] <= 2
    assert lbfgs["bytes"] == 280


@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("nan at start", "NOT_FINITE_AT_START"),
        ("nan later", "NOT_FINITE"),
        ("lbfgs nan later", "NOT_FINITE"),
        ("cg nan later", "NOT_FINITE"),
        ("stop", "CALLBACK"),
        ("stop at maxiter", "CALLBACK"),
        ("time", "MAX_TIME"),
    ],
)
def test_a_stop_on_one_rank_stops_all(outcomes, name, status):
    assert agreed(outcomes[name])[0]["status"] == status


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("raise", "KeyError: 'mine'"),
        ("lbfgs raise", "KeyError: 'mine'"),
        ("cg raise", "KeyError: 'mine'"),
        ("interrupt", "KeyboardInterrupt: mine"),
        ("callback raises", "KeyError: 'mine'"),
        ("callback raises at maxiter", "KeyError: 'mine'"),
        ("bad argument", "ValueError: gtol must be"),
        ("bad gradient", "ValueError: the gradient has shape"),
    ],
)
def test_an_error_on_one_rank_reaches_all(outcomes, name, cause):
    *others, failed = (rank["error"] for rank in outcomes[name])
    assert failed.startswith(cause)
    assert others == [f"RuntimeError: rank {len(others)} failed with {failed}"] * len(others)


def test_settings_must_agree(outcomes):
    ranks = outcomes["other settings"]
    assert all(("maxiter must be the same" in rank.get("error", "")) == (len(ranks) > 1) for rank in ranks)


def test_a_stopped_run_resumes_to_the_same_bits(outcomes):
    assert agreed(outcomes["piece"])[0]["nit"] == 10
    assert outcomes["resumed"] == outcomes["acbb"]
    assert (outcomes["lbfgs resumed"], outcomes["cg resumed"]) == (outcomes["lbfgs"], outcomes["cg"])


# A save is two renames: an odd one stages the file, and an even one commits it.
@pytest.mark.parametrize(("rename", "saved"), [(1, 0), (2, 1), (9, 4), (10, 5)])
def test_a_kill_between_the_ranks_writes(tmp_path, rename, saved):
    assert python(SCRIPT, "killed", tmp_path, rename, ranks=2).returncode != 0
    outcomes = run("resume", tmp_path, 2)
    assert [rank.pop("first") for rank in outcomes["resumed"]] == [[saved + 1]] * 2
    assert outcomes["resumed"] == outcomes["unbroken"]


def test_a_missing_rank_file_and_another_rank_count_are_refused(tmp_path):
    run("resume", tmp_path, 2)
    assert all("ranks = 2" in rank["error"] for rank in run("resume", tmp_path, 3)["resumed"])
    (tmp_path / "killed.npz.rank1").unlink()
    assert all("missing" in rank["error"] and "[1]" in rank["error"] for rank in run("resume", tmp_path, 2)["resumed"])


def test_a_failure_inside_the_objectives_communication_aborts_with_the_cause(tmp_path):
    finished = python(SCRIPT, "stuck", tmp_path, ranks=2)
    assert finished.returncode != 0
    assert "before my halo" in finished.stderr
    assert "rank 1 failed" in finished.stderr


@pytest.mark.gpu
def test_two_ranks_on_two_devices(tmp_path, two_gpus):
    outcomes = run("gpus", tmp_path, 2)
    assert [rank["backend"] for rank in outcomes["bounded"]] == ["cupy", "cupy:1"]
    np.testing.assert_allclose(agreed(outcomes["bounded"])[1], np.clip(CENTRE, -1, 0.5), atol=1e-9)
    np.testing.assert_allclose(agreed(outcomes["free"])[1], CENTRE, atol=1e-9)


def test_constraints_are_sums_over_the_ranks(tmp_path):
    outcomes = run("constrained", tmp_path, 3)
    answer = 3 / 23 + CENTRE * np.sqrt(4 - 9 / 23) / np.linalg.norm(CENTRE)
    for name in ("acbb", "lbfgs", "resumed"):
        shared, x = agreed(outcomes[name])
        assert (shared["status"], shared["fun"]) == ("CONVERGED", pytest.approx(((answer - CENTRE) ** 2).sum() / 2))
        np.testing.assert_allclose(x, answer, atol=1e-6)
    assert outcomes["resumed"] == outcomes["lbfgs"]
    assert agreed(outcomes["stopped"])[0]["status"] == "CALLBACK"
    assert agreed(outcomes["infeasible"])[0]["status"] == "INFEASIBLE"
    for name, words in (("failed", "IndexError"), ("other limits", "must be the same"), ("many", "32 in all")):
        assert all(words in rank["error"] for rank in outcomes[name])
