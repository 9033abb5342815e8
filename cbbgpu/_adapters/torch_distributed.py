"""How a torch model is spread over processes: as replicas, as shards, or not at all."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from .._backends import is_dtensor
from .._ranks import Replicas
from .._types import Array
from .._vectors.bounds import is_pair
from .._vectors.layout import broadcasts

UNDECIDED = (
    "torch.distributed is running, and bare parameters do not show whether DistributedDataParallel averages their "
    "gradients. If it does, the ranks will hang or part ways unless you pass replicas=True, or their process group. If "
    "this process trains a model of its own, pass replicas=False."
)


class Spread(NamedTuple):
    comm: Any = None
    shards: int = 1  # the ranks among which each parameter is split
    is_undecided: bool = False


def spread_of(parameters: Any, tensors: list[Array], replicas: Any) -> Spread:
    """`parameters` is what the caller gave, and `tensors` those of them that are trained."""
    if any(map(is_dtensor, tensors)):
        if replicas:
            raise ValueError("the parameters are DTensors, which are shards and not replicas: leave out replicas=")
        mesh = _mesh_of(tensors)
        return Spread(mesh.get_group(), mesh.size())
    is_running = dist.is_available() and dist.is_initialized()
    if replicas is None and (group := _group_of_ddp(parameters, tensors)) is not None:
        return Spread(Replicas(group))
    if replicas is None:
        return Spread(is_undecided=is_running and dist.get_world_size() > 1)
    if isinstance(replicas, bool):
        return Spread(Replicas(dist.group.WORLD) if replicas and is_running else None)
    if not (is_running and isinstance(replicas, dist.ProcessGroup)):
        raise TypeError(f"replicas must be True, False or a process group; got {type(replicas).__name__}")
    return Spread(Replicas(replicas))


def local(tensor: Array) -> Array:
    """This rank's values, in their own memory and outside any graph."""
    return tensor.detach().to_local() if is_dtensor(tensor) else tensor.detach()


def local_bounds(bounds: Any, variables: list[Array]) -> Any:
    """Under FSDP2, with each array that spans a whole parameter cut to this rank's shard of it."""

    def of_one(value: Any, parameter: Array) -> Any:
        return tuple(_shard_of(side, parameter) for side in value) if is_pair(value) else _shard_of(value, parameter)

    def of_all(nest: Any) -> Any:
        if isinstance(nest, Mapping) and set(nest) == set(range(len(variables))):
            return {index: of_one(nest[index], parameter) for index, parameter in enumerate(variables)}
        if type(nest) in (list, tuple) and len(nest) == len(variables):
            return type(nest)(map(_shard_of, nest, variables))
        return _shard_of(nest, variables[0]) if len(variables) == 1 else nest

    if not is_dtensor(variables[0]):
        return bounds
    return type(bounds)(map(of_all, bounds)) if is_pair(bounds) else of_all(bounds)


def _shard_of(array: Any, parameter: Array) -> Any:
    """One that is the same all along the sharded axis, or that is a shard already, stays as it is."""
    from torch.distributed.tensor import distribute_tensor

    if is_dtensor(array):
        return local(array.redistribute(placements=parameter.placements))
    shape = tuple(getattr(array, "shape", ()))
    axis = parameter.placements[0].dim - parameter.ndim
    if len(shape) < -axis or shape[axis] == 1 or not broadcasts(shape, tuple(parameter.shape)):
        return array
    whole = torch.as_tensor(array).detach().expand(parameter.shape)
    return local(distribute_tensor(whole, parameter.device_mesh, parameter.placements, src_data_rank=None))


def _group_of_ddp(parameters: Any, tensors: list[Array]) -> Any:
    """If DDP averages all their gradients. It may be inside other modules, as it is under `torch.compile`."""
    wrapped = [each for each in _modules(parameters) if isinstance(each, torch.nn.parallel.DistributedDataParallel)]
    averaged = {id(tensor) for module in wrapped for tensor in module.parameters()}
    groups = {module.process_group for module in wrapped}
    return groups.pop() if len(groups) == 1 and averaged.issuperset(map(id, tensors)) else None


def _modules(parameters: Any) -> Iterable[Any]:
    return parameters.modules() if isinstance(parameters, torch.nn.Module) else ()


def sharded_modules(parameters: Any) -> list[Any]:
    """Those under FSDP2. After a forward pass alone, one keeps its gathered weights until it is told to `reshard`."""
    kind = getattr(sys.modules.get("torch.distributed.fsdp"), "FSDPModule", ())
    return [module for module in _modules(parameters) if isinstance(module, kind)]


def _mesh_of(tensors: list[Array]) -> Any:
    meshes = {tensor.device_mesh if is_dtensor(tensor) else None for tensor in tensors}
    if len(meshes) > 1 or not all(len(each.placements) == 1 and each.placements[0].is_shard() for each in tensors):
        raise ValueError(
            "if any parameter is a DTensor, all must be sharded over one mesh of one dimension, as fully_shard on the "
            "whole model leaves them. After a forward pass with no backward, call the model's reshard() first."
        )
    return meshes.pop()
