"""The passes over memory: their definitions, three sets of implementations, and the choice of a set."""

from .choice import KERNEL_CHOICES, choose_kernels, fused_from, fused_kernels, has_fused_kernels
from .interface import Kernels, require_finite

__all__ = [
    "KERNEL_CHOICES",
    "Kernels",
    "choose_kernels",
    "fused_from",
    "fused_kernels",
    "has_fused_kernels",
    "require_finite",
]
