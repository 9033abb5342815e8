"""One step of `Grid`'s kernel on the finest level of a pyramid, ready to be timed."""

from collections.abc import Callable

import cupy
import numpy as np

from cbbgpu._kernels.cuda.pyramid import CudaWaves
from cbbgpu._kernels.pyramid.levels import Edge, Leaf, Plan
from cbbgpu._kernels.pyramid.waves import PyramidArrays, tables

from ..cuda_model.forms import PYRAMID_MOVES, PyramidForm


def finest_step(form: PyramidForm, size: int) -> tuple[int, Callable[[], None]]:
    """The bytes that it must move on a cube of about this size, and what launches it."""
    axes = form.axes
    side = 2 * round(size ** (1 / axes) / 2)
    plan = Plan(side**axes, (Leaf(0, (side,) * axes, tuple(range(axes)), ((Edge.FREE, Edge.FREE),) * axes),))
    level = plan.pyramids[0][0]
    lengths = plan.size + plan.cells, plan.cells + 1, plan.cells, plan.cells
    arrays = PyramidArrays(*(cupy.ones(length, np.float32) for length in lengths))
    kernel = CudaWaves()
    waves = tables([(0, [(form.step, level)])], kernel.blocks)
    for_each_point, for_each_cell = PYRAMID_MOVES[form.step]
    return 4 * (for_each_point * level.points + for_each_cell * level.cells), kernel.bind(waves, arrays, plan.size)
