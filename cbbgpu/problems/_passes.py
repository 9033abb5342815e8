"""The objectives that have a CUDA form, each in the `.cu` file of its name."""

from .._kernels.interface import Pass

ROSENBROCK = Pass("x", writes="out", sums="f", name="rosenbrock")
DENOISE = Pass("u noisy lines rows columns weight floor", writes="out", sums="f", name="denoise", heavy=True)
PDE = Pass("u source rows columns reaction", writes="out", sums="f", name="pde", heavy=True)
