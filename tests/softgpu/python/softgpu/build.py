"""Builds the device library, placeholder libraries and kernels, once, in the cache."""

import fcntl
import functools
import hashlib
import os
import platform
import subprocess
from pathlib import Path

HOME = Path(__file__).resolve().parents[2]  # the copy of the sources that `run` made
NATIVE = HOME / "native"


def _build(target, command, prepare=lambda: None):
    """Runs `command -o target` unless this or another process already has."""
    if target.exists():
        return target
    target.parent.mkdir(parents=True, exist_ok=True)
    with open(f"{target}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            prepare()
            done = subprocess.run([*map(str, command()), "-o", f"{target}.part"], capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(f"softgpu could not build {target}:\n{done.stderr[:4000]}")
            os.replace(f"{target}.part", target)
    return target


def _cuda_headers():
    from cuda.pathfinder import find_nvidia_header_directory

    found = find_nvidia_header_directory("cudart")
    if found is None:
        raise RuntimeError("softgpu needs the CUDA headers: pip install 'nvidia-cuda-runtime==13.*'")
    return found


def device_library():
    def command():
        portable = ["-fcf-protection=none"] if platform.machine() == "x86_64" else []
        return [
            "g++",
            "-std=c++17",
            "-O2",
            "-fPIC",
            "-shared",
            *portable,
            "-Wl,-soname,libcuda.so.1",
            "-Wl,-Bsymbolic",
            f"-I{NATIVE / 'shim'}",
            f"-I{_cuda_headers()}",
            *sorted(NATIVE.glob("*.cpp")),
        ]

    return _build(HOME / "lib" / "libcuda.so.1", command)


def _directory_for(text):
    return HOME / "built" / hashlib.sha256(text.encode()).hexdigest()[:24]


def from_c(source, soname):
    """A small library, linked against the device library."""
    target = _directory_for(source + soname) / soname
    file = target.with_name("source.c")
    command = ["gcc", "-fPIC", "-shared", f"-Wl,-soname,{soname}", "-Wl,--default-symver", file, device_library()]
    return _build(target, lambda: command, lambda: file.write_text(source))


@functools.cache
def _fma_flags():
    x86 = platform.machine() == "x86_64"
    return ["-mfma"] if x86 and " fma " in Path("/proc/cpuinfo").read_text() else []


def kernels(ptx):
    """The shared object for a PTX module. Its PTX and C lie beside it."""
    target = _directory_for(ptx) / "module.so"

    def prepare():
        from .ptx import translate

        target.with_suffix(".ptx").write_text(ptx)
        target.with_suffix(".c").write_text(translate(ptx))

    command = [
        "gcc",
        "-O1" if len(ptx) < 60_000 else "-O0",
        "-w",
        "-pipe",
        "-fPIC",
        "-shared",
        "-nostartfiles",
        "-fwrapv",
        "-fno-strict-aliasing",
        "-ffp-contract=off",
        "-fno-math-errno",
        *_fma_flags(),
        f"-I{NATIVE}",
        target.with_suffix(".c"),
        device_library(),
        "-lm",
    ]
    return _build(target, lambda: command, prepare)
