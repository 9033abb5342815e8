"""Real processes, joined by gloo on the loopback interface; `torch_scenarios.py` is what they run."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch_scenarios as scenarios
from commands import output

import cbbgpu


@pytest.mark.parametrize("size", [2, 3])
def test_ranks_agree_with_each_other_and_with_one_process(size, tmp_path):
    def run(rank):
        environment = {"GLOO_SOCKET_IFNAME": "lo", "LOCAL_RANK": str(rank), "OMP_NUM_THREADS": "1"}
        output(scenarios.__file__, rank, size, tmp_path, env=os.environ | environment, cwd=tmp_path)
        return json.loads((tmp_path / f"{rank}.json").read_text())

    with ThreadPoolExecutor(size) as pool:
        ranks = list(pool.map(run, range(size)))
    check_blocks(ranks)
    check_models(ranks)
    check_bounds_and_states_of_shards(ranks)
    check_what_is_left_open(ranks)


def agreed(values):
    first, *others = values
    assert all(other == first for other in others)
    return first


def check_blocks(ranks):
    status, *_, f = agreed(rank["whole"]["shared"] for rank in ranks)
    assert (status, f) == ("CONVERGED", pytest.approx(23))
    np.testing.assert_allclose(np.concatenate([rank["whole"]["x"] for rank in ranks]), scenarios.CENTRE, atol=1e-6)
    status, *_, f = agreed(rank["constrained"]["shared"] for rank in ranks)
    assert (status, f) == ("CONVERGED", pytest.approx(23 * np.cosh(1)))  # every variable is 1 above its centre
    assert agreed(rank["stopped"]["shared"] for rank in ranks)[:2] == ["CALLBACK", 2]
    assert all(rank["resumed"] == rank["whole"] for rank in ranks)
    assert ranks[-1]["failed"] == "KeyError: 'mine'"
    assert ranks[0]["failed"] == f"RuntimeError: rank {len(ranks) - 1} failed with KeyError: 'mine'"


def check_models(ranks):
    model = scenarios.network()
    serial = cbbgpu.fit(model, scenarios.loss_of(model), maxiter=8, gtol=0)
    names = [name for name in ranks[0] if name.endswith((" fit", " steps")) and not name.startswith("bare")]
    assert len(names) == 5 + (len(ranks) == 2)
    for name in names:
        weights, f = agreed(rank[name] for rank in ranks)
        np.testing.assert_allclose(weights, scenarios.weights(model), atol=1e-4, err_msg=name)
        assert f == pytest.approx(serial.fun, rel=1e-5)
    for name in ("ddp timed", "fsdp timed"):
        assert agreed(rank[name] for rank in ranks)[0] == "MAX_TIME"
    assert sum(rank["fsdp values"] for rank in ranks) == ranks[0]["ddp values"]


def check_bounds_and_states_of_shards(ranks):
    model = scenarios.network()
    scenarios.fit_within(model, scenarios.loss_of(model), scenarios.ceilings(model))
    names = [name for name in ranks[0] if name.endswith(" bounds")]
    assert len(names) == 4
    for name in names:
        weights = agreed(rank[name] for rank in ranks)
        np.testing.assert_allclose(weights, scenarios.weights(model), atol=1e-4, err_msg=name)
    if len(ranks) == 3:  # two ranks have shards of one shape
        assert "does not fit the parameters on ranks [2]" in agreed(rank["state of the first rank"] for rank in ranks)


def check_what_is_left_open(ranks):
    assert [rank["alone"] for rank in ranks] == list(range(1, len(ranks) + 1))
    assert ranks[0]["bare fit"].startswith("RuntimeWarning") and "replicas=True" in ranks[0]["bare fit"]
    assert ranks[0]["bare steps"].startswith("RuntimeError") and "replicas=True" in ranks[0]["bare steps"]
    assert ranks[0]["dtensor"].startswith("TypeError: x0 is a DTensor")
