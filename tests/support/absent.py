"""Lets the suite run where some of the `test` extra is not installed, as on a borrowed GPU.

A test file's import of such a library gives a stand-in, so that the file can be collected. A test is skipped, with the
library's name, only when it comes to use one. The package's own imports fail as they would for a user.
"""

import builtins
import os
import re
from importlib.util import find_spec
from pathlib import Path

import pytest

_ROOT = Path(__file__).parents[2]
_OPTIONAL = (
    *("array_api_strict", "dask", "equinox", "h5py", "hypothesis", "jax", "lightning", "matplotlib", "mpi4py", "numba"),
    *("pandas", "PIL", "pyamg", "pylops", "pyproximal", "scipy", "skimage", "sklearn", "skorch", "threadpoolctl"),
    *("torch", "xarray"),
)
ABSENT = {name for name in _OPTIONAL if find_spec(name) is None}
_real_import = builtins.__import__


def _is_in_a_test():
    return "PYTEST_CURRENT_TEST" in os.environ


def skip_if_it_names_one(error_text):
    """For the output of a program, or an error of the package, that may say why it failed."""
    for name in ABSENT.intersection(re.findall(r"No module named '(\w+)", error_text)):
        pytest.skip(f"needs {name}")


class StandIn:
    """Whatever is done with it while tests are collected gives itself, or a test that skips."""

    def __init__(self, library):
        self._library = library

    def _used(self, *_, **__):
        if _is_in_a_test():
            pytest.skip(f"needs {self._library}")
        return self

    __getitem__ = __or__ = __add__ = __mul__ = __rmul__ = __neg__ = __enter__ = __exit__ = _used

    def __getattr__(self, name):
        if name.startswith("_") or name in ("pytestmark", "values", "marks"):  # which pytest looks for
            raise AttributeError(name)
        return self._used()

    def __iter__(self):
        self._used()
        return iter(())

    def __mro_entries__(self, _):
        library = self._library
        return (type("Absent", (), {"__init__": lambda *_, **__: StandIn(library)._used() and None}),)

    def __call__(self, *args, **_):
        self._used()
        is_decorating = len(args) == 1 and getattr(args[0], "__name__", "").startswith("test_")
        return pytest.mark.skip(reason=f"needs {self._library}")(args[0]) if is_decorating else self


def _import(name, globals=None, locals=None, fromlist=(), level=0):
    try:
        return _real_import(name, globals, locals, fromlist, level)
    except ModuleNotFoundError as error:
        importer = Path((globals or {}).get("__file__") or "")
        if error.name in ABSENT and any(importer.is_relative_to(_ROOT / each) for each in ("tests", "benchmarks")):
            return StandIn(error.name)._used()
        raise


if ABSENT:
    builtins.__import__ = _import
