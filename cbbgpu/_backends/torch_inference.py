"""Lets the caller's code use tensors that were made in `inference_mode`, although a solve runs outside that mode."""

from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode


def is_about_inference(error: RuntimeError) -> bool:
    """Outside the mode, torch will neither write to such a tensor nor save it for a backward pass."""
    return "inference tensor" in str(error).lower()


class AsOrdinaryTensors(TorchFunctionMode):  # type: ignore[misc]
    """Gives each operation an ordinary tensor over the same memory. It copies nothing, but takes Python's time."""

    def __torch_function__(self, function: Callable[..., Any], _: Any, args: Any = (), kwargs: Any = None) -> Any:
        return function(*_ordinary(args), **{name: _ordinary(value) for name, value in (kwargs or {}).items()})


def _ordinary(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_ordinary, value))
    if not (isinstance(value, torch.Tensor) and value.is_inference()):
        return value
    if value.layout != torch.strided or value.is_conj() or value.is_neg():
        return value.clone()
    alias = torch.empty(0, dtype=value.dtype, device=value.device)
    return alias.set_(value.untyped_storage(), value.storage_offset(), value.shape, value.stride())
