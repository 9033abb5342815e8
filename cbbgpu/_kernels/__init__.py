"""The passes over memory: their definitions, three sets of implementations, and the choice of a set."""

from . import sources  # noqa: F401  # it notes the files as they are now, long before Numba is imported
from .choice import KERNEL_CHOICES, choose_kernels, fused_from, fused_kernels, has_fused_kernels, takes_fused_kernels
from .definition import Box
from .interface import Kernels, Move, require_finite

__all__ = [
    "KERNEL_CHOICES",
    "Box",
    "Kernels",
    "Move",
    "choose_kernels",
    "fused_from",
    "fused_kernels",
    "has_fused_kernels",
    "require_finite",
    "takes_fused_kernels",
]
