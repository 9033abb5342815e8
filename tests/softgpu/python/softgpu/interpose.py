"""Sends CuPy's calls of the public CUDA runtime API to the device library.

CuPy links that runtime statically, so the dynamic linker cannot substitute it. Instead each
documented `cudaXxx` function is looked up by name in the module's symbol table, and its entry
point, in this process's memory only, becomes a jump to ours.
"""

import ctypes
import re

from . import build, device, elf

KEPT = {"cudaRuntimeGetVersion"}  # needs no driver


def _address(function):
    return ctypes.cast(function, ctypes.c_void_p).value


def attach_runtime(module):
    path = module.__file__
    entries = {
        name: offset
        for name, offset, size in elf.symbols(path, elf.SYMTAB, "cuda")
        if re.fullmatch(r"cuda[A-Z]\w+", name) and size >= 16 and name not in KEPT
    }
    if "cudaMalloc" not in entries:
        raise ImportError(f"softgpu finds no CUDA runtime symbols in {path}; it needs a cupy-cuda13x 14.x wheel")
    lib = device.library()
    source = "int softgpu_refuse(const char *);\n" + "".join(
        f'int refuse_{name}(void) {{ return softgpu_refuse("{name}"); }}\n' for name in sorted(entries)
    )
    refusals = ctypes.CDLL(str(build.from_c(source, "librefusals.so")))
    init, init_offset, _ = next(elf.symbols(path, elf.DYNSYM, "PyInit_"))
    base = _address(getattr(ctypes.CDLL(path), init)) - init_offset
    for name, offset in entries.items():
        target = getattr(lib, name, None)
        if lib.softgpu_redirect(base + offset, _address(target or getattr(refusals, f"refuse_{name}"))):
            raise ImportError(f"softgpu could not redirect {name} in {path}")
