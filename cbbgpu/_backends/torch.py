"""torch tensors. The fused kernels work on zero-copy NumPy or CuPy views of them."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import array_api_compat.torch
import numpy as np
import torch

from .._types import Array, DType
from .base import WROTE_INTO_X, Backend, with_aux
from .host_memory import free_device_bytes
from .numpy import NumpyBackend
from .torch_inference import AsOrdinaryTensors, is_about_inference


def _users_of_storage(tensor: Array) -> int:
    storage = tensor.untyped_storage()
    return torch._C._storage_Use_Count(storage._cdata)


def _may_be_reused(tensor: Array) -> bool:
    """torch.compile's CUDA graphs write each call's results over the last ones, which they refer to only weakly."""
    return tensor.is_cuda and "torch._inductor.cudagraph_trees" in sys.modules


def _at_least_single(tensor: Array) -> Array:
    """Neither NumPy nor CuPy has bfloat16 of its own."""
    return tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor


class _Split(torch.autograd.Function):  # type: ignore[misc]
    """Views of a row's parts. A slice would get a gradient of the whole length, and `view` takes no sparse one."""

    @staticmethod
    def forward(_: Any, row: Array, shapes: tuple[tuple[int, ...], ...]) -> tuple[Array, ...]:
        parts = row.split([math.prod(shape) for shape in shapes])
        return tuple(part.view(shape) for part, shape in zip(parts, shapes, strict=True))

    @staticmethod
    def backward(_: Any, *gradients: Array) -> tuple[Array, None]:
        return torch.cat([gradient.to_dense().reshape(-1) for gradient in gradients]), None


class TorchBackend(Backend):
    library = "torch"

    def __init__(self, device: Any) -> None:
        self.on_host = device.type == "cpu"
        super().__init__("torch" if self.on_host else f"torch:{device}", array_api_compat.torch, device)
        self._meets_inference_tensors = False

    @property
    def description(self) -> str:
        return f"a torch tensor on {self.device}"

    def activate(self) -> AbstractContextManager[Any]:
        return _ordinary_tensors(self.device)

    def own_arithmetic(self) -> AbstractContextManager[Any]:
        is_cast = torch.amp.is_autocast_available(self.device.type) and torch.is_autocast_enabled(self.device.type)
        return _without_autocast(self.device.type) if is_cast else super().own_arithmetic()

    def take(self, array: Array) -> Array:
        if isinstance(array, np.ndarray):
            return torch.from_numpy(array.copy()).to(self.device)
        return array.detach()

    def is_sparse(self, array: Array) -> bool:
        return array.layout != torch.strided

    def to_numpy(self, array: Array) -> Array:
        return (array if array.dtype == torch.float16 else _at_least_single(array)).numpy(force=True)

    def free_bytes(self) -> int | None:
        if self.device.type != "cuda":
            return NumpyBackend().free_bytes() if self.on_host else None
        cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        is_integrated = bool(torch.cuda.get_device_properties(self.device).is_integrated)
        return free_device_bytes(torch.cuda.mem_get_info(self.device)[0], is_integrated) + cached

    def flatten(self, array: Array, dtype: DType) -> Array:
        if self.is_sparse(array):
            array = array.to_dense()
        dense = array.detach().resolve_conj().resolve_neg().to(dtype).contiguous()
        return dense.new_empty(0).set_(dense.untyped_storage(), dense.storage_offset(), (dense.numel(),))

    def reshape(self, flat: Array, shape: tuple[int, ...]) -> Array:
        return flat.reshape(shape).detach()  # or writing to `out` could tie our vector into the caller's graph

    def copy(self, array: Array, dtype: DType) -> Array:
        return torch.empty(array.shape, dtype=dtype, device=self.device).copy_(array.detach()).reshape(-1)

    def as_real(self, flat: Array) -> Array:
        return flat.view(flat.real.dtype).detach()

    def as_complex(self, flat: Array) -> Array:
        return torch.view_as_complex(flat.reshape(flat.shape[0] // 2, 2))

    def scalar(self, f: Array) -> Array:
        scalar = _at_least_single(super().scalar(f))
        return scalar.clone() if _may_be_reused(f) else scalar

    def is_private(self, flat: Array) -> bool:
        if _may_be_reused(flat):
            return False
        # Storage that cannot be resized is shared with another library.
        if not hasattr(torch._C, "_storage_Use_Count") or not flat.untyped_storage().resizable():
            return False
        return _users_of_storage(flat) <= _users_of_storage(torch.empty(1))

    def lend(self, function: Callable[..., Any], array: Array, args: Sequence[Any]) -> Any:
        version = array._version
        result = self._call(function, array, *args)
        torch.clear_autocast_cache()  # which would keep every x until the caller's autocast ends
        if array._version != version:
            raise ValueError(f"x was written to. {WROTE_INTO_X}")
        return result

    def _call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Only torch's error shows that the function uses an inference tensor, which may be in a closure."""
        if not self._meets_inference_tensors:
            try:
                return function(*args)
            except RuntimeError as error:
                if not is_about_inference(error):
                    raise
            self._meets_inference_tensors = True
        with AsOrdinaryTensors():
            return function(*args)

    def split(self, row: Array, shapes: tuple[tuple[int, ...], ...]) -> Sequence[Array]:
        return _Split.apply(row, shapes) if row.requires_grad else super().split(row, shapes)

    def differentiate(self, fun: Callable[..., Any], has_aux: bool) -> Callable[..., Any]:
        def value_and_gradient(x: Array, *args: Any) -> tuple[Any, ...]:
            with torch.enable_grad():
                returned = fun(x.requires_grad_(), *args)
            f, aux = with_aux(returned) if has_aux else (returned, None)
            if not isinstance(f, torch.Tensor) or f.numel() != 1:
                got = f"shape {tuple(f.shape)}" if isinstance(f, torch.Tensor) else type(f).__name__
                raise TypeError(f"with jac=None, fun must return a scalar tensor; got {got}")
            return (f.detach(), self._gradient(f, x), aux)[: 2 + has_aux]

        return value_and_gradient

    def linearise(self, fun: Callable[[Any], Any]) -> Callable[[Array], tuple[Any, Callable[[Array], Array]]]:
        def values_and_pullback(x: Array) -> tuple[Any, Callable[[Array], Array]]:
            with torch.enable_grad():
                values = fun(x.requires_grad_())
            if not (isinstance(values, torch.Tensor) and values.requires_grad):
                raise ValueError(
                    "with no vjp, a constraint must return one tensor, computed from x by torch operations with no "
                    "detach. Join several with torch.stack."
                )

            def pullback(v: Array) -> Array:
                v = v.to(values.dtype)
                with self.own_arithmetic():
                    return torch.autograd.grad(values, x, v, retain_graph=True, materialize_grads=True)[0]

            return values.detach(), pullback

        return values_and_pullback

    def differentiate_rows(self, fun: Callable[..., Any]) -> Callable[..., Any]:
        def values_and_gradient(x: Array, *args: Any) -> tuple[Array, Array]:
            with torch.enable_grad():
                f = fun(x.requires_grad_(), *args)
            return f.detach(), self._gradient(f, x)

        return values_and_gradient

    def _gradient(self, f: Array, x: Array) -> Array:
        """Of the sum of f. Outside autocast, the backward pass takes the dtypes that the forward one had."""
        with self.own_arithmetic():
            g = torch.autograd.grad(f, x, torch.ones_like(f), allow_unused=True)[0] if f.requires_grad else None
        if g is None and torch.isfinite(f).any():  # a bare inf marks the edge of the domain
            raise ValueError(
                "with jac=None, f must be computed from x by torch operations, with no detach. Copying x into a model "
                "detaches it: use cbbgpu.fit(model.parameters(), closure)."
            )
        return torch.zeros_like(x) if g is None else g


@contextmanager
def _without_autocast(device_type: str) -> Iterator[None]:
    with torch.autocast(device_type, enabled=False), np.errstate(all="ignore"):
        yield


@contextmanager
def _ordinary_tensors(device: Any) -> Iterator[None]:
    """Inference tensors can be neither differentiated nor watched for writes."""
    grad = torch.is_grad_enabled()
    on_device = torch.cuda.device(device) if device.type == "cuda" else nullcontext()
    with on_device, torch.inference_mode(False), torch.set_grad_enabled(grad):
        yield
