"""cuSPARSE's product of a CSR matrix and a vector, computed by NumPy."""

import itertools

import numpy as np

from . import begin, data_type, supply, update, view

INDEX_TYPES = {2: "i4", 3: "i8"}  # by cusparseIndexType_t
_handles = itertools.count(1)
_descriptors = {}


def create(*fields):
    handle = next(_handles)
    _descriptors[handle] = fields
    return handle


def vector(handle):
    size, address, code = _descriptors[handle]
    return view(address, data_type(code), (size,))


def spmv(handle, operation, alpha, a, x, beta, y, code, algorithm, buffer):
    begin()
    m, _, nnz, offsets, columns, values, offset_type, column_type, base, value_type = _descriptors[a]
    rows = np.repeat(np.arange(m), np.diff(view(offsets, INDEX_TYPES[offset_type], (m + 1,))))
    columns = view(columns, INDEX_TYPES[column_type], (nnz,)) - base
    values = view(values, data_type(value_type), (nnz,))
    if operation:
        rows, columns, values = columns, rows, values.conj() if operation == 2 else values
    y = vector(y)
    product = np.zeros_like(y)
    np.add.at(product, rows, values * vector(x)[columns])
    alpha, beta = (view(s, data_type(code), (1,), on_device=False)[0] for s in (alpha, beta))
    update(y, alpha, product, beta)


def attach(module):
    def ignore(*args):
        return 0

    supply(
        module,
        {
            **dict.fromkeys(["create", "createCsr", "createDnVec", "createMatDescr"], create),
            **dict.fromkeys(["destroy", "destroySpMat", "destroyDnVec", "destroyMatDescr"], _descriptors.pop),
            **dict.fromkeys(["setStream", "spMV_bufferSize"], ignore),
            "spMV": spmv,
        },
    )
