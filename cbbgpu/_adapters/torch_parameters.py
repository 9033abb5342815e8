"""The tensors that `fit` trains: finding them, tying those that share memory, and moving them to a point."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch.nn.parameter import is_lazy

from .._nests.layout import Leaves
from .._types import Array
from .torch_distributed import local


class Parameters:
    """Tensors that cover the same memory form a group, and are one variable, with the shape of the first."""

    def __init__(self, tensors: list[Array]) -> None:
        tied: dict[Hashable, dict[int, Array]] = {}
        for tensor in tensors:
            if tensor.requires_grad and not is_lazy(tensor):
                if not tensor.is_leaf:
                    raise ValueError("fit cannot move a tensor that is computed from others: pass those instead")
                if tensor.layout != torch.strided:
                    raise TypeError(
                        "fit cannot move a sparse parameter: train its values as a dense one, and build the sparse "
                        "tensor from them in the closure"
                    )
                tied.setdefault(_memory_of(local(tensor)) or id(tensor), {})[id(tensor)] = tensor
        if not tied:
            raise ValueError("fit needs at least one parameter that requires grad; got none")
        self._groups = [list(group.values()) for group in tied.values()]
        self.variables = [group[0] for group in self._groups]
        _refuse_overlaps(self.values())
        self.tensors = [tensor for group in self._groups for tensor in group]
        # The first tensor of every group, then the second of those that have one, and so on. A layer takes one
        # operation however many tensors it has, and no two of them write to the same place.
        self._layers = [
            [(index, group[depth]) for index, group in enumerate(self._groups) if depth < len(group)]
            for depth in range(max(map(len, self._groups)))
        ]
        self._on_host = self.tensors[0].device.type == "cpu"
        self._changed: Any = False  # on a GPU, a flag that stays there

    def values(self) -> list[Array]:
        return [local(tensor) for tensor in self.variables]

    def move_to(self, x: Leaves) -> None:
        with torch.no_grad():
            torch._foreach_copy_(self.values(), x)
        torch.clear_autocast_cache()  # or the closure would get autocast's copies of the old values

    def gather_gradients(self, out: Leaves) -> None:
        _whole(out).zero_()
        for members in self._layers:
            used = [(index, tensor) for index, tensor in members if tensor.grad is not None]
            if used:
                gradients = [self._as_variable(tensor.grad, index, tensor) for index, tensor in used]
                torch._foreach_add_([out[index] for index, _ in used], gradients)

    def compare_with(self, x: Leaves, scratch: Leaves) -> None:
        """Notes whether the closure has changed a parameter. Only the values show a write through `.data`."""
        given = _whole(x)
        now = _whole(scratch)
        for members in self._layers:
            values = [self._as_variable(tensor, index, tensor) for index, tensor in members]
            torch._foreach_copy_([scratch[index] for index, _ in members], values)
            if not (self._on_host and torch.equal(now, given)):
                self._changed = ((now != given) & ~given.isnan()).any() | self._changed
        if self._on_host:  # elsewhere this would wait for the device, so it is left to the end
            self.require_unchanged()

    def require_unchanged(self) -> None:
        if self._changed:
            raise ValueError(
                "the closure changed a parameter in place, so its loss belongs to another point than the solver's. "
                "In place of a clamp pass bounds=, and for another convex set project=."
            )

    def _as_variable(self, values: Array, index: int, tensor: Array) -> Array:
        return _rearranged(local(values), tensor, self.variables[index])


def _whole(leaves: Leaves) -> Array:
    """The solver's vector, of which they are consecutive views."""
    first = next((leaf for leaf in leaves if leaf.numel()), leaves[0])
    return first.as_strided((sum(leaf.numel() for leaf in leaves),), (1,))


def tensors_in(parameters: Any) -> Iterator[Array]:
    """Also from named parameters, and from an optimiser's groups."""
    if isinstance(parameters, torch.Tensor):
        yield parameters
    elif isinstance(parameters, torch.nn.Module):
        yield from parameters.parameters()
    elif isinstance(parameters, Mapping):
        yield from tensors_in(parameters["params"] if "params" in parameters else list(parameters.values()))
    elif isinstance(parameters, tuple) and len(parameters) == 2 and isinstance(parameters[0], str):
        yield from tensors_in(parameters[1])
    elif isinstance(parameters, Iterable) and not isinstance(parameters, str):
        for item in parameters:
            yield from tensors_in(item)
    else:
        raise TypeError(
            f"parameters must be torch tensors, as from model.parameters(); got {type(parameters).__name__}"
        )


def _memory_of(tensor: Array) -> Hashable:
    """The same for tensors that hold the same elements, as a transpose or a reshape does. None if it holds none."""
    if not tensor.numel():
        return None
    axes = sorted((stride, length) for stride, length in zip(tensor.stride(), tensor.shape, strict=True) if length > 1)
    runs: list[tuple[int, int]] = []  # the axes again, with those that continue one another merged
    for stride, length in axes:
        if runs and runs[-1][0] * runs[-1][1] == stride:
            runs[-1] = runs[-1][0], runs[-1][1] * length
        else:
            runs.append((stride, length))
    return tensor.device, tensor.data_ptr(), tensor.dtype, tensor.is_conj(), tuple(runs)


def _rearranged(values: Array, source: Array, target: Array) -> Array:
    """Values for the elements of `source`, in the order in which `target` holds those elements."""
    if source is target or (source.shape, source.stride()) == (target.shape, target.stride()):
        return values
    in_memory_order = source.new_empty_strided(source.shape, source.stride()).copy_(values.to_dense())
    return in_memory_order.as_strided(target.shape, target.stride())


def _refuse_overlaps(tensors: list[Array]) -> None:
    """Views that interleave, as the columns of a matrix do, share no element and are allowed."""
    earlier: list[Array] = []
    for tensor in sorted((tensor for tensor in tensors if tensor.numel()), key=torch.Tensor.data_ptr):
        addresses = _addresses(tensor)
        earlier = [other for other in earlier if np.may_share_memory(addresses, other)]
        repeats = any(length > 1 and not stride for length, stride in zip(tensor.shape, tensor.stride(), strict=True))
        if repeats or any(np.shares_memory(addresses, other) for other in earlier):
            raise ValueError(
                f"fit cannot move overlapping parameters: one of shape {tuple(tensor.shape)} shares part of its memory "
                "with another, or with itself. Train the tensor that holds it all, and take views in the closure."
            )
        earlier.append(addresses)


def _addresses(tensor: Array) -> Array:
    """An array over the tensor's addresses, for NumPy to compare. It must not be read: they may be a GPU's."""
    size = tensor.element_size()
    interface = {
        "version": 3,
        "data": (tensor.data_ptr(), True),
        "typestr": f"|V{size}",
        "shape": tuple(tensor.shape),
        "strides": tuple(size * stride for stride in tensor.stride()),
    }
    return np.asarray(SimpleNamespace(__array_interface__=interface))
