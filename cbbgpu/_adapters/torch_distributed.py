"""How a torch model is spread over processes: as replicas, as shards, or not at all."""

import sys
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from .._backends import is_dtensor
from .._ranks import Replicas
from .._types import Array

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
    if replicas is None and isinstance(parameters, torch.nn.parallel.DistributedDataParallel):
        return Spread(Replicas(parameters.process_group))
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


def sharded_modules(parameters: Any) -> list[Any]:
    """Those under FSDP2. After a forward pass alone, one keeps its gathered weights until it is told to `reshard`."""
    kind = getattr(sys.modules.get("torch.distributed.fsdp"), "FSDPModule", ())
    modules = parameters.modules() if isinstance(parameters, torch.nn.Module) else ()
    return [module for module in modules if isinstance(module, kind)]


def _mesh_of(tensors: list[Array]) -> Any:
    meshes = {tensor.device_mesh if is_dtensor(tensor) else None for tensor in tensors}
    if len(meshes) > 1 or not all(len(each.placements) == 1 and each.placements[0].is_shard() for each in tensors):
        raise ValueError(
            "if any parameter is a DTensor, all must be sharded over one mesh of one dimension, as fully_shard on the "
            "whole model leaves them. After a forward pass with no backward, call the model's reshard() first."
        )
    return meshes.pop()
