"""Eighteen workloads that can be refined. `Grid`'s rules and constants were chosen on the first twelve alone."""

from collections.abc import Callable

from . import linear, nonlinear
from .field import Field

TUNED: dict[str, Callable[[int, int], Field]] = {
    "membrane": linear.membrane,
    "free membrane": linear.free_membrane,
    "contrast": linear.contrast,
    "periodic cell": linear.periodic_cell,
    "heights from slopes": linear.heights_from_slopes,
    "elastic beam": linear.elastic_beam,
    "thin plate": linear.thin_plate,
    "volume": linear.volume,
    "obstacle": nonlinear.obstacle,
    "registration": nonlinear.registration,
    "CT": nonlinear.ct,
    "deblurring": nonlinear.deblurring,
}
KEPT_OUT: dict[str, Callable[[int, int], Field]] = {
    "anisotropic": linear.anisotropic,
    "clamped plate": linear.clamped_plate,
    "minimal surface": nonlinear.minimal_surface,
    "emission": nonlinear.emission,
    "inpainting": nonlinear.inpainting,
    "reaction": nonlinear.reaction,
}
WORKLOADS = TUNED | KEPT_OUT
