"""The decisions that go to `logging.getLogger("cbbgpu")`."""

import logging

import numpy as np
from functions import rosenbrock

import cbbgpu
from tests.corpus import constrained, valleys


def messages(caplog, case):
    with caplog.at_level(logging.DEBUG, "cbbgpu"):
        case.endings({"method": "lbfgs"})
    assert {(record.name, record.levelno) for record in caplog.records} == {("cbbgpu", logging.DEBUG)}
    return "\n".join(caplog.messages)


def test_a_verdict_comes_with_its_numbers(caplog):
    text = messages(caplog, valleys.unix_time(0, "float64"))
    assert all(
        words in text for words in ("a probe promises a fall of", "the Newton decrement is", "ends as CONVERGED")
    )


def test_so_do_rounds_and_penalties(caplog):
    text = messages(caplog, constrained.largest_area(0, "float64"))
    assert all(words in text for words in ("round 1 ends as", "violation=", "rejected", "penalties"))


def test_an_ordinary_step_logs_nothing(caplog):
    with caplog.at_level(logging.DEBUG, "cbbgpu"):
        result = cbbgpu.minimize(rosenbrock, np.full(30, -1.0), jac=True, maxiter=60)
    assert (result.nit, len(caplog.records)) == (60, 1)
