"""Versions and hardware, for `cbbgpu info` and for benchmark results."""

import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

from .._backends import BackendUnavailable, choose_backend
from .._backends.cupy import device_count
from .._kernels import fused_kernels
from .._version import __version__

_PACKAGES = (
    *("numpy", "array-api-compat", "tqdm", "numba", "cupy-cuda13x", "cupy-cuda12x", "cupy"),
    *("scipy", "torch", "jax", "mpi4py", "matplotlib"),
)
_WITHOUT_CUPY = (
    "portable kernels only. With CuPy installed, the solver reads and writes its vectors 5 times per evaluation "
    "in 3 launches, in place of 17 to 85 times in 14 to 48"
)


def versions() -> dict[str, str]:
    found = {"cbbgpu": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found


def cpu() -> dict[str, Any]:
    name = platform.processor() or platform.machine()
    if (table := Path("/proc/cpuinfo")).exists():
        models = (line.partition(":")[2].strip() for line in table.read_text().splitlines() if "model name" in line)
        name = next(models, name)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return {"name": name, "cores": cores, "system": f"{platform.system()} {platform.machine()}"}


def cpu_threads() -> int:
    """Raises BackendUnavailable if there are no fused CPU kernels."""
    fused_kernels(choose_backend("numpy", None), 1, "float64")
    from .._kernels.cpu.thread_limits import thread_count

    return thread_count()


def gpu(index: int) -> dict[str, Any]:
    backend = choose_backend(f"cupy:{index}", None)
    import cupy

    properties = cupy.cuda.runtime.getDeviceProperties(index)
    return {
        "backend": backend.name,
        "name": properties["name"].decode(errors="replace"),
        "capability": f"{properties['major']}.{properties['minor']}",
        "bytes": properties["totalGlobalMem"],
    }


def _gpu_lines(index: int) -> list[str]:
    name = f"cupy:{index}"
    try:
        device = gpu(index)
    except BackendUnavailable as error:
        return [f"  {name:17}cannot run: {error}"]
    capability = device["capability"]
    size = device["bytes"] / 2**30
    lines = [f"  {name:17}usable: {device['name']}, compute capability {capability}, {size:.1f} GiB"]
    try:
        fused_kernels(choose_backend(name, None), 1, "float64")
    except BackendUnavailable as error:
        lines.append(f"  {'':17}portable kernels only: {error}")
    return lines


def report() -> str:
    found = versions()
    processor = cpu()
    lines = ["Versions", *(f"  {name:17}{version}" for name, version in found.items()), "Backends"]
    lines.append(f"  {'numpy':17}usable: {processor['name']}, {processor['cores']} cores")
    try:
        lines.append(f"  {'':17}fused kernels on {cpu_threads()} threads")
    except BackendUnavailable as error:
        lines.append(f"  {'':17}portable kernels only: {error}")
    try:
        for index in range(device_count()):
            lines += _gpu_lines(index)
    except BackendUnavailable as error:
        lines.append(f"  {'cupy':17}missing: {error}")
        if "torch" in found:
            lines.append(f"  {'torch on CUDA':17}{_WITHOUT_CUPY}")
    extras = {"scipy": "scipy_method", "mpi4py": "comm=", "matplotlib": "plots"}
    if absent := [f"  {use:17}pip install {name}" for name, use in extras.items() if name not in found]:
        lines += ["Not installed", *absent]
    return "\n".join(lines)
