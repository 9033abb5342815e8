"""What stands in for NVIDIA's precompiled libraries: a few routines, and refusals for the rest."""

import ctypes
from pathlib import Path

from .. import Unsupported, build, device, elf

# soname: (CuPy's binding, relative to site-packages; the library's "not supported" status)
PLACEHOLDERS = {
    "libcublas.so.13": ("cupy_backends/cuda/libs/cublas", 15),
    "libcusparse.so.12": ("cupy_backends/cuda/libs/cusparse", 10),
    "libcusolver.so.12": ("cupy_backends/cuda/libs/cusolver", 9),
    "libcurand.so.10": ("cupy_backends/cuda/libs/curand", 204),
    "libcufft.so.12": ("cupy/cuda/cufft", 16),
}
NEEDED_BY_THE_LOADER = ("libcublasLt.so.13", "libnvJitLink.so.13")
HARMLESS = ("check_status", "get_build_version", "is_cuda_python_build", "get_current_plan")


def load_placeholders(package):
    """Loads libraries whose every function fails, so that CuPy's bindings can be imported."""
    root = Path(package.__file__).parents[3]
    for soname, (binding, status) in PLACEHOLDERS.items():
        file = next(root.glob(f"{binding}.*.so"))
        names = sorted(name for name, offset, _ in elf.symbols(file, elf.DYNSYM, Path(binding).name) if not offset)
        source = "#include <stdio.h>\n" + "".join(
            f'int {name}(void) {{ fputs("softgpu: {name} is not available\\n", stderr); return {status}; }}\n'
            for name in names
        )
        ctypes.CDLL(str(build.from_c(source, soname)))
    for soname in NEEDED_BY_THE_LOADER:
        ctypes.CDLL(str(build.from_c("", soname)))


def refusal(name):
    def refuse(*args, **kwargs):
        raise Unsupported(f"{name} is precompiled GPU code, which softgpu cannot run")

    return refuse


def _refuse(module, names):
    for name in names:
        setattr(module, name, refusal(f"{module.__name__}.{name}"))


def refuse_all(module):
    _refuse(
        module,
        [
            name
            for name, value in vars(module).items()
            if callable(value) and not isinstance(value, type) and name[0] != "_" and name not in HARMLESS
        ],
    )


def refuse_plans(module):
    for name in ("Plan1d", "PlanNd", "XtPlanNd"):
        setattr(module, name, type(name, (), {"__init__": refusal("cuFFT")}))


def refuse_generator(module):
    module.Generator = type("Generator", (), {"__init__": refusal("cupy.random.Generator")})


def refuse_cub(module):
    _refuse(module, ["device_reduce", "device_segmented_reduce", "device_scan", "device_histogram"])


# ---- for the routines that are supplied

DATA_TYPES = {0: "f4", 1: "f8", 2: "f2", 4: "c8", 5: "c16"}  # by cudaDataType


def data_type(code):
    if code not in DATA_TYPES:
        raise Unsupported(f"softgpu's library routines do not handle cudaDataType {code}")
    return DATA_TYPES[code]


def _check(status):
    from cupy_backends.cuda.api import runtime

    runtime.check_status(status)


def begin(blocks_host=False):
    """Finishes the current stream's work, so that a routine can run at once."""
    import cupy

    current = cupy.cuda.get_current_stream().ptr
    if cupy.cuda.runtime.streamIsCapturing(current):
        raise NotImplementedError("CuPy does not call cuBLAS or cuSPARSE during stream capture")
    _check(device.library().softgpu_library_call(current, blocks_host))


def view(address, dtype, shape, strides=None, on_device=True):
    """A NumPy array over device (or host) memory. Strides count elements."""
    import numpy as np

    item, strides = np.dtype(dtype).itemsize, strides or (1,)
    if 0 in shape:
        return np.empty(shape, dtype)
    if min(strides) < 0:
        raise Unsupported("softgpu's library routines do not handle negative strides")
    size = item * (1 + sum((n - 1) * step for n, step in zip(shape, strides, strict=False)))
    if on_device:
        host = ctypes.c_void_p()
        _check(device.library().softgpu_view(ctypes.byref(host), address, size))
        address = host.value
    return np.ndarray(shape, dtype, (ctypes.c_char * size).from_address(address), 0, [s * item for s in strides])


def operate(matrix, operation):
    """Applies a cublasOperation_t or cusparseOperation_t."""
    return matrix if operation == 0 else matrix.T if operation == 1 else matrix.T.conj()


def update(out, alpha, value, beta):
    """out = alpha * value + beta * out, where `out` is not read if beta is zero."""
    out[...] = alpha * value + beta * out if beta else alpha * value


def supply(module, routines):
    """Refuses everything in a binding but `routines`, which run without NumPy's warnings."""
    import numpy as np

    refuse_all(module)
    for name, routine in routines.items():
        at_exit = name.startswith("destroy")  # may be called after NumPy is gone
        setattr(module, name, routine if at_exit else np.errstate(all="ignore")(routine))
