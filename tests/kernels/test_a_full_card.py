"""Sizes that follow the card, so that every multiprocessor is busy and every grid-stride loop repeats."""

import numpy as np
import pytest
from passes import arguments, run
from sides import Side

import cbbgpu
from cbbgpu._kernels import Kernels
from cbbgpu._kernels.cuda.source import THREADS, blocks_per_multiprocessor
from cbbgpu._kernels.definition import Pass

pytestmark = pytest.mark.gpu
PASSES = [each for each in vars(Kernels).values() if isinstance(each, Pass) and each.wants_totals == bool(each.totals)]
DEEPEST_SLOT = 16  # the most elements of one vector that a thread takes in a trip


@pytest.fixture
def multiprocessors(cupy):
    return cupy.cuda.Device().attributes["MultiProcessorCount"]


@pytest.mark.parametrize("definition", PASSES, ids=lambda definition: definition.name)
def test_each_pass_agrees_with_numpy(multiprocessors, definition, dtype):
    size = multiprocessors * blocks_per_multiprocessor(definition) * THREADS * DEEPEST_SLOT * 9 // 8 + 3
    values = arguments(2, size, dtype, 4, 4, "none" if definition.name.endswith(("conjugate", "line")) else "array")
    if definition.name in ("measure_scaled", "measure_line"):
        values |= {"p": values["Cr"], "p_new": values["Cy"], "weights": None}
    if definition.name.endswith(("box", "scaled", "along", "gate")):
        values["l1"] = None
    (vectors, totals), expected = (run(Side(name), definition, values) for name in ("cupy-fused", "numpy-portable"))
    for got, wanted in zip(vectors, expected[0], strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-5, atol=1e-5)
    for name, wanted in expected[1].items():
        np.testing.assert_allclose(totals[name], wanted, rtol=1e-5, atol=1e-4 * size**0.5, err_msg=name)


@pytest.mark.parametrize("name", ["rosenbrock", "denoise", "pde"])
def test_each_compiled_objective_agrees_with_numpy(cupy, multiprocessors, name, dtype):
    problem = getattr(cbbgpu.problems, name)(multiprocessors * 3 * THREADS * DEEPEST_SLOT * 9 // 8, dtype=dtype)
    x = np.random.default_rng(0).random(problem.x0.shape).astype(dtype)
    out = cupy.empty(x.shape, dtype)
    f = problem.inplace(cupy.asarray(x), out, *(cupy.asarray(arg) if np.ndim(arg) else arg for arg in problem.args))
    expected_f, expected_g = problem.fun(x, *problem.args)
    assert float(f) == pytest.approx(expected_f, rel=1e-6)
    np.testing.assert_allclose(out.get(), expected_g, rtol=1e-4, atol=1e-4)


def test_a_batch_with_more_rows_than_threads(cupy, multiprocessors):
    rows = multiprocessors * 16 * THREADS + 5
    centres = cupy.linspace(-2, 2, rows)[:, None]
    result = cbbgpu.minimize_batch(
        lambda x, centre: ((x - centre)[:, 0] ** 2 / 2, x - centre), 0 * centres, centres, jac=True, gtol=1e-9
    )
    assert result.success.all()
    np.testing.assert_allclose(result.x.get(), centres.get(), atol=1e-9)
