import functools
import os
import sys

import pytest
from hypothesis import HealthCheck, settings
from sides import EVERY_SOLVER, KERNEL_SETS, LIBRARY_SIDES, METHODS, OTHER_METHODS, Side, marked

from cbbgpu._backends import BackendUnavailable, choose_backend

os.environ["CUPY_PYLOPS"] = "0"  # or importing PyLops needs all of CUDA's libraries wherever CuPy is installed
# For the workers and programs that the tests start. Idle threads that spin would take the cores of the others.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"skipped under --no-skips: {report.longrepr}"
    return report


@functools.cache
def why_no_gpu():
    try:
        choose_backend("cupy", None)
    except BackendUnavailable as error:
        return str(error)
    return None


@pytest.fixture(autouse=True)
def _skip_without_gpu(request):
    if request.node.get_closest_marker("gpu") and why_no_gpu():
        pytest.skip("no usable GPU")


@pytest.fixture(params=marked(KERNEL_SETS))
def side(request):
    """Each kernel set, on each array library that is its own."""
    return Side(request.param)


@pytest.fixture(params=marked(KERNEL_SETS + LIBRARY_SIDES))
def any_side(request):
    """Those, and torch and JAX."""
    return Side(request.param)


@pytest.fixture(params=marked(KERNEL_SETS + OTHER_METHODS))
def solver(request):
    """Each family of methods on each kernel set."""
    return Side(request.param)


@pytest.fixture(params=marked(EVERY_SOLVER))
def any_solver(request):
    """Those, and on torch and JAX."""
    return Side(request.param)


@pytest.fixture(params=["acbb", "lbfgs", "lbfgs1", "cg", "prp+"])
def family(request):
    return METHODS.get(request.param, request.param)


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    return request.param


@pytest.fixture
def cupy():
    import cupy

    return cupy


@pytest.fixture
def two_gpus(cupy):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")


@pytest.fixture
def softgpu():
    if "softgpu" not in sys.modules:  # its `run` script has it imported at start-up
        pytest.skip("only the software device counts transfers and launches")
    return sys.modules["softgpu"]
