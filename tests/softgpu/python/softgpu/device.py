"""Loads and configures the device library."""

import contextlib
import ctypes
import functools
import os
import re
from ctypes import c_char_p, c_int, c_int64, c_uint64, c_void_p

from . import build

# In the order of `Settings` in native/device.h: (name, default, lowest, highest).
OPTIONS = [
    ("DEVICES", 1, 0, 8),
    ("MEMORY", 8 << 30, 1, 48 << 30),
    ("SMS", 4, 1, 256),
    ("ARCH", 80, 60, 90),
    ("SEED", 0, 0, 2**62),
    ("STRICT", 0, 0, 1),
]


class Settings(ctypes.Structure):
    _fields_ = [(option[0], c_int64) for option in OPTIONS]


def option(name, default, lowest, highest):
    text = os.environ.get(f"SOFTGPU_{name}")
    if not text:
        return default
    match = re.fullmatch(r"(\d+)([KMG]?)", text.upper())
    value = int(match[1]) * 1024 ** ["", "K", "M", "G"].index(match[2]) if match else -1
    if not lowest <= value <= highest:
        raise ValueError(f"SOFTGPU_{name}={text}: expected a whole number from {lowest} to {highest}")
    return value


settings = Settings(*(option(*entry) for entry in OPTIONS))


@ctypes.CFUNCTYPE(c_int, c_char_p, c_void_p, c_uint64)
def _compile(ptx, answer, capacity):
    try:
        failed, text = 0, str(build.kernels(ptx.decode(errors="replace")))
    except BaseException as error:  # nothing may unwind through the C caller
        failed, text = 1, f"{type(error).__name__}: {error}"
    data = text.encode()[: capacity - 1] + b"\0"
    ctypes.memmove(answer, data, len(data))
    return failed


@functools.cache
def library():
    """Its soname is libcuda.so.1, so CuPy finds it already loaded when it asks for the driver."""
    lib = ctypes.CDLL(str(build.device_library()))
    lib.softgpu_counters.restype = c_char_p
    lib.softgpu_redirect.argtypes = [c_void_p, c_void_p]
    lib.softgpu_pool_chunk.argtypes = [c_uint64] * 3
    lib.softgpu_library_call.argtypes = [c_void_p, c_int]
    lib.softgpu_view.argtypes = [c_void_p, c_uint64, c_uint64]
    lib.softgpu_configure(ctypes.byref(settings), _compile)
    return lib


def read_counters(kind):
    rows = map(str.split, library().softgpu_counters().decode().splitlines())
    return {name: int(value) for row_kind, name, value in rows if row_kind == kind}


@contextlib.contextmanager
def strict(enabled):
    def configure(value):
        settings.STRICT = value
        library().softgpu_configure(ctypes.byref(settings), _compile)

    before = settings.STRICT
    configure(int(enabled))
    try:
        yield
    finally:
        configure(before)
