"""The conjugate gradient methods against their published formulas, and against linear CG."""

import numpy as np
import pytest
import scipy.sparse.linalg
from functions import bowl, rosenbrock
from sides import host_copy


def hager_zhang(g, g_new, d):
    y = g_new - g
    beta = (y - 2 * d * (y @ y) / (d @ y)) @ g_new / (d @ y)
    return max(beta, -1 / (np.linalg.norm(d) * min(0.01, np.linalg.norm(g))))


def polak_ribiere_plus(g, g_new, d):
    return max(0, g_new @ (g_new - g) / (g @ g))


@pytest.mark.parametrize(("method", "formula"), [("cg", hager_zhang), ("prp+", polak_ribiere_plus)])
def test_each_direction_is_the_formulas(any_side, method, formula):
    points = [np.linspace(-2, 2, 6)]
    options = {"method": method, "history": True, "maxiter": 25}
    history = any_side.solve(rosenbrock, points[0], callback=lambda s: points.append(host_copy(s.x)), **options).history
    g, directions = [rosenbrock(x)[1] for x in points], np.diff(points, axis=0) / history.step[1:, None]
    np.testing.assert_allclose(directions[0], -g[0])
    for k in range(1, 25):
        expected = -g[k] + formula(g[k - 1], g[k], directions[k - 1]) * directions[k - 1]
        np.testing.assert_allclose(directions[k], expected if expected @ g[k] < 0 else -g[k], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("method", ["cg", "prp+"])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_on_a_quadratic_they_are_linear_cg(side, method, preconditioned):
    curvatures, centre = np.geomspace(1, 100, 30), np.linspace(1, 2, 30)
    weights = curvatures**-0.5 if preconditioned else np.ones(30)
    theirs = scipy.sparse.linalg.cg(np.diag(curvatures), curvatures * centre, M=np.diag(weights), maxiter=8)[0]
    options = {"method": method, "maxiter": 8, "precondition": weights if preconditioned else None}
    result = side.solve(bowl(curvatures, centre), np.zeros(30), **options)
    np.testing.assert_allclose(result.x, theirs, rtol=1e-8)
    assert result.nfev == 1 + 2 * 8
