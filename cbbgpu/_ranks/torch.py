"""The collectives of a `torch.distributed` process group.

They run on a gloo group of our own among the same processes. So they never match the objective's, and they take host
memory even where the caller's group is NCCL's.
"""

import os
import pickle
from datetime import timedelta
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
import torch.distributed as dist

from .._types import Array
from .many import Pending

_PATIENCE = timedelta(days=7)  # a rank may be that much slower to evaluate. One that dies closes its sockets at once
_OWN_GROUPS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


class TorchTransport:
    def __init__(self, group: Any) -> None:
        self.rank = group.rank()
        self.size = group.size()
        if group not in _OWN_GROUPS:
            # `new_group` would have to be called by every process of the job, and in one order with the caller's own.
            store = dist.PrefixStore("cbbgpu", group.get_group_store())
            _OWN_GROUPS[group] = dist.ProcessGroupGloo(store, self.rank, self.size, _PATIENCE)
        self._group = _OWN_GROUPS[group]

    def start_gather(self, row: Array, rows: Array) -> Pending:
        work = self._group.allgather([[torch.from_numpy(each) for each in rows]], [torch.from_numpy(row)])
        return Pending(work.wait, work.is_completed)

    def gather(self, value: Any) -> list[Any]:
        message = np.frombuffer(pickle.dumps(value), np.uint8)
        length = self._gathered(np.array([message.size])).max()
        return [pickle.loads(row.tobytes()) for row in self._gathered(np.pad(message, (0, length - message.size)))]

    def abort(self) -> None:
        os._exit(1)  # the others' collectives then fail

    def close(self) -> None:
        pass

    def _gathered(self, row: Array) -> Array:
        rows = np.empty((self.size, row.size), row.dtype)
        self.start_gather(row, rows).wait()
        return rows
