import functools
import os
import sys
import traceback

import absent  # before the libraries that it may have to stand in for
import pytest
from commands import ROOT
from hypothesis import HealthCheck, settings
from sides import EVERY_SOLVER, KERNEL_SETS, LIBRARY_SIDES, METHODS, OTHER_METHODS, Side, marked

from cbbgpu._backends import BackendUnavailable, choose_backend

os.environ["CUPY_PYLOPS"] = "0"  # or importing PyLops needs all of CUDA's libraries wherever CuPy is installed
# For the workers and programs that the tests start. Idle threads that spin would take the cores of the others.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or JAX takes three quarters of a GPU
# Those programs find the package as the tests do, installed or not.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)]))
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")


def pytest_collection_modifyitems(config, items):
    if "softgpu" in sys.modules:
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("card")])
        items[:] = [item for item in items if not item.get_closest_marker("card")]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except Exception as error:
        absent.skip_if_it_names_one("".join(traceback.format_exception(error)))
        raise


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
