"""Progress bars, histories and their plots."""

import re

import numpy as np
import pytest
from functions import START, double_wells, rosenbrock

import cbbgpu


def solve(fun=rosenbrock, x0=START, **options):
    return cbbgpu.minimize(fun, x0, jac=True, **options)


def test_the_history_holds_what_the_callback_saw():
    seen = []
    result = solve(history=True, gtol=1e-6, callback=lambda s: seen.append((s.fun, s.grad_norm, s.step, s.nfev)))
    history = result.history
    assert len(history) == result.nit + 1
    assert (history.fun[0], history.nfev[0], history.nfev[-1]) == (rosenbrock(START)[0], 1, result.nfev)
    np.testing.assert_array_equal(np.transpose([history.fun, history.grad_norm, history.step, history.nfev])[1:], seen)
    assert (np.diff(history.time) >= 0).all()
    assert solve().history is None


def test_the_rule_is_named_exactly_where_the_step_changes():
    histories = [solve(history=True).history, solve(double_wells, [0.01, 0.1], history=True).history]
    assert {rule for history in histories for rule in history.rule} == {"", "first", "R1", "R2", "R3", "R4", "T2"}
    for history in histories:
        full = np.diff(history.nfev) == 1
        both_full = full[:-1] & full[1:]
        changed = history.step[2:] != history.step[1:-1]
        np.testing.assert_array_equal(changed[both_full], (history.rule[1:-1] != "")[both_full])


def test_the_bar_shows_the_way_left(capsys):
    solve(progress=True, maxiter=30)
    part = capsys.readouterr().err.split("\r")[-1]
    result = solve(progress=True, gtol=1e-6)
    whole = capsys.readouterr().err.split("\r")[-1]
    assert 0 < int(re.match(r" *(\d+)%", part)[1]) < 100
    assert whole.startswith("100%")
    assert f"nit {result.nit}, f {result.fun:.6g}, |g| {result.grad_norm:.1e} (goal 1.0e-06)" in whole
    solve()
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(("x0", "gtol"), [(np.ones(2), None), (np.ones(2), 0), (START, 0), (START, np.inf)])
def test_the_bar_at_the_extremes(capsys, x0, gtol):
    solve(x0=x0, gtol=gtol, progress=True)
    assert "%|" in capsys.readouterr().err


def test_a_plot_of_several_runs_keeps_labels_as_text(tmp_path):
    first, second = (solve(history=True, method=method, gtol=1e-6).history for method in ("acbb", "abbmin"))
    labels = [r"_costs $\oops{$", "<b>&"]
    figure = first.plot(second, labels=labels, against="nit", file=tmp_path / "runs.png")
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == labels
    np.testing.assert_array_equal(figure.axes[1].lines[1].get_ydata(), second.grad_norm)
    assert (tmp_path / "runs.png").read_bytes().startswith(b"\x89PNG")
    assert solve(x0=np.ones(2), history=True).history.plot()._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="one entry for each"):
        first.plot(second, labels=["one"])
    with pytest.raises(TypeError, match="history=True"):
        first.plot(None)
