"""The commonest cuBLAS routines, computed by NumPy. Matrices are column-major."""

import itertools
from functools import partial

import numpy as np

from . import begin, data_type, operate, supply, update, view

_handles = itertools.count(1)
_device_scalars = {}  # by handle: the pointer mode


def scalar(handle, address, dtype):
    return view(address, dtype, (1,), on_device=_device_scalars.get(handle, 0))


def matrix(address, dtype, rows, columns, leading, operation=0):
    return operate(view(address, dtype, (columns, rows) if operation else (rows, columns), (1, leading)), operation)


def dot(product, dtype, handle, n, x, incx, y, incy, result):
    begin(blocks_host=not _device_scalars.get(handle, 0))
    scalar(handle, result, dtype)[0] = product(view(x, dtype, (n,), (incx,)), view(y, dtype, (n,), (incy,)))


def nrm2(dtype, handle, n, x, incx, result):
    begin(blocks_host=not _device_scalars.get(handle, 0))
    sizes = np.abs(view(x, dtype, (n,), (incx,)))
    scalar(handle, result, sizes.dtype)[0] = np.hypot.reduce(sizes, dtype="f8", initial=0)


def axpy(dtype, handle, n, alpha, x, incx, y, incy):
    begin()
    update(view(y, dtype, (n,), (incy,)), scalar(handle, alpha, dtype)[0], view(x, dtype, (n,), (incx,)), 1)


def gemv(dtype, handle, operation, m, n, alpha, a, lda, x, incx, beta, y, incy):
    begin()
    a = operate(matrix(a, dtype, m, n, lda), operation)
    update(
        view(y, dtype, a.shape[:1], (incy,)),
        scalar(handle, alpha, dtype)[0],
        a @ view(x, dtype, a.shape[1:], (incx,)),
        scalar(handle, beta, dtype)[0],
    )


def gemm(dtype, handle, op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
    begin()
    wide = np.promote_types(dtype, "f4")
    product = np.matmul(matrix(a, dtype, m, k, lda, op_a), matrix(b, dtype, k, n, ldb, op_b), dtype=wide)
    update(matrix(c, dtype, m, n, ldc), scalar(handle, alpha, wide)[0], product, scalar(handle, beta, wide)[0])


def geam(dtype, handle, op_a, op_b, m, n, alpha, a, lda, beta, b, ldb, c, ldc):
    begin()
    terms = [(scalar(handle, alpha, dtype)[0], a, lda, op_a), (scalar(handle, beta, dtype)[0], b, ldb, op_b)]
    matrix(c, dtype, m, n, ldc)[...] = sum(s * matrix(at, dtype, m, n, ld, op) for s, at, ld, op in terms if s)


def gemm_ex(handle, op_a, op_b, m, n, k, alpha, a, a_type, lda, b, b_type, ldb, beta, c, c_type, ldc, *_):
    dtype = data_type(c_type if a_type == b_type == c_type else "mixed")
    gemm(dtype, handle, op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)


def attach(module):
    routines = {
        "create": lambda: next(_handles),
        "destroy": lambda handle: None,
        "setStream": lambda handle, stream: None,
        "getPointerMode": lambda handle: _device_scalars.get(handle, 0),
        "setPointerMode": lambda handle, mode: _device_scalars.update({handle: mode}),
        "gemmEx": gemm_ex,
    }
    for letter, dtype, norm in [("s", "f4", "s"), ("d", "f8", "d"), ("c", "c8", "sc"), ("z", "c16", "dz")]:
        routines |= {letter + f.__name__: partial(f, dtype) for f in (axpy, gemv, gemm, geam)}
        routines[norm + "nrm2"] = partial(nrm2, dtype)
        products = {"dot": np.dot} if letter in "sd" else {"dotu": np.dot, "dotc": np.vdot}
        routines |= {letter + name: partial(dot, product, dtype) for name, product in products.items()}
    supply(module, routines)
