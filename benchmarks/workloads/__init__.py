"""Twenty-one problems from imaging, tomography, learning and physics: 14 without bounds, then 7 with.

Seed 0 is the headline set. Any other gives new instances of the same kinds, to hold out while tuning.
`ct` and `deblur_nonnegative` also take an image side, and their objectives are written for NumPy or CuPy.

`MIXED` holds five more, each with several kinds of variable, whose units `MixedWorkload.pose` can change.
"""

from collections.abc import Callable

from ..support.solvers import Task
from . import calibration, energies, imaging, learning, tomography, waves
from .imaging import deblur_nonnegative
from .mixed import MixedWorkload, Posed
from .tomography import ct
from .workload import Workload

__all__ = ["CONVEX", "MIXED", "WORKLOADS", "MixedWorkload", "Posed", "Workload", "ct", "deblur_nonnegative", "load"]

WORKLOADS: dict[str, Callable[[int], Workload]] = {
    "denoise-tv": imaging.denoise_tv,
    "inpaint-tv": imaging.inpaint_tv,
    "deblur-tikhonov": imaging.deblur_tikhonov,
    "deblur-tv": imaging.deblur_tv,
    "phase-retrieval": imaging.phase_retrieval,
    "ct": ct,
    "softmax-raw": learning.softmax_raw,
    "softmax-scaled": learning.softmax_scaled,
    "logistic-raw": learning.logistic_raw,
    "huber-regression": learning.huber_regression,
    "tanh-network": learning.tanh_network,
    "mds": learning.mds,
    "allen-cahn": energies.allen_cahn,
    "p-laplacian": energies.p_laplacian,
    "deblur-nonnegative": deblur_nonnegative,
    "deblur-poisson": imaging.deblur_poisson,
    "super-resolution": imaging.super_resolution,
    "ct-nonnegative": tomography.ct_nonnegative,
    "emission": tomography.emission,
    "nmf": learning.nmf,
    "minimal-surface": energies.minimal_surface_obstacle,
}
CONVEX = WORKLOADS.keys() - {"phase-retrieval", "tanh-network", "mds", "allen-cahn", "nmf"}

MIXED: dict[str, Callable[[int], MixedWorkload]] = {
    "waveform": waves.waveform,
    "ptychography": waves.ptychography,
    "blind-deconvolution": calibration.blind_deconvolution,
    "parameter-maps": calibration.parameter_maps,
    "destriping": calibration.destriping,
}


def load(name: str, seed: int = 0) -> Task:
    return WORKLOADS[name](seed).task()
