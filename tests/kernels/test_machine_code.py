"""What NVIDIA's compiler makes of the CUDA kernels."""

import shutil
import subprocess

import pytest

from benchmarks import cuda_kernels


@pytest.mark.nvcc
@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
def test_no_register_spills_and_loads_are_128_bits(architecture, dtype, tmp_path):
    if not shutil.which("nvcc") or "compute_120" not in subprocess.check_output(["nvcc", "--list-gpu-arch"], text=True):
        pytest.skip("needs nvcc 12.8 or later on PATH")
    forms = cuda_kernels.forms()
    spills = [
        line.strip()
        for line in cuda_kernels.build(forms, dtype, architecture, tmp_path).splitlines()
        if "spill" in line
    ]
    assert len(spills) >= len(forms)
    assert set(spills) == {"0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads"}
    for kernel in (tmp_path / "kernels.ptx").read_text().split(".entry ")[1:]:
        wide = (".v4.f32", ".v4.u32", ".v4.b32", ".v2.f64", ".v2.u64", ".v2.b64")
        assert any(width in line for line in kernel.splitlines() if "ld.global" in line for width in wide)
