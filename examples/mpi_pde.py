"""Minimises the energy of -laplace(u) + c (u + u^3) = s, with the grid's rows split over MPI ranks.

mpiexec -n 4 python examples/mpi_pde.py --side 2000 --backend cupy
"""

import argparse
import sys
from typing import Any

import numpy as np
from array_api_compat import array_namespace, device, to_device
from mpi4py import MPI

import cbbgpu

REACTION = 0.01


def halo(u: Any, comm: Any) -> tuple[Any, Any]:
    """The rows above and below this block; zero beyond the grid. They pass through the host, so any MPI will do."""
    up = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
    down = comm.rank + 1 if comm.rank < comm.size - 1 else MPI.PROC_NULL
    xp = array_namespace(u)
    first, last = to_device(xp.stack([u[0], u[-1]]), "cpu")
    rows = np.zeros((2, u.shape[1]), first.dtype)
    comm.Sendrecv(last, dest=down, recvbuf=rows[0], source=up)
    comm.Sendrecv(first, dest=up, recvbuf=rows[1], source=down)
    on_device = xp.asarray(rows, device=device(u))
    return on_device[:1], on_device[1:]


def energy(u: Any, source: Any, comm: Any) -> tuple[Any, Any]:
    """This rank's share of f, and its block of the whole gradient."""
    xp = array_namespace(u)
    above, below = halo(u, comm)
    wall = xp.zeros_like(u[:, :1])
    down = xp.diff(xp.concat([above, u, below]), axis=0)
    across = xp.diff(xp.concat([wall, u, wall], axis=1), axis=1)
    g = REACTION * (u + u**3) - source - xp.diff(down, axis=0) - xp.diff(across, axis=1)
    # The link between two blocks belongs to the lower one.
    own = down if comm.rank == comm.size - 1 else down[:-1]
    return (xp.sum(own**2) + xp.sum(across**2)) / 2 + xp.sum(REACTION * (u**2 / 2 + u**4 / 4) - source * u), g


def gpu_of_this_rank(comm: Any) -> str:
    import cupy

    on_this_node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    return f"cupy:{on_this_node.rank % cupy.cuda.runtime.getDeviceCount()}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=500, help="grid points each way (default 500)")
    parser.add_argument("--backend", choices=("numpy", "cupy"), default="numpy")
    parser.add_argument("--checkpoint", help="save here, and resume from here")
    options = parser.parse_args()
    comm = MPI.COMM_WORLD
    if options.side < comm.size:
        parser.error("--side must give every rank a row")

    # The source is made from a chosen solution, so the answer can be checked.
    angles = np.pi * np.arange(1, options.side + 1) / (options.side + 1)
    solution = np.outer(np.sin(2 * np.array_split(angles, comm.size)[comm.rank]) + 1, np.sin(3 * angles))
    source = energy(solution, 0.0, comm)[1]

    result = cbbgpu.minimize(
        energy,
        np.zeros_like(source),
        (source, comm),
        jac=True,
        comm=comm,
        backend=gpu_of_this_rank(comm) if options.backend == "cupy" else "numpy",
        gtol=1e-8,
        checkpoint=options.checkpoint,
        resume=options.checkpoint is not None,
    )
    error = comm.allreduce(np.abs(result.to_numpy().x - solution).max(), MPI.MAX)
    backends = comm.gather(result.backend)
    if comm.rank == 0:
        print(f"{result}\nRanks on: {', '.join(backends)}\nLargest error: {error:.1e}")
    sys.exit(0 if result.success else 1)


if __name__ == "__main__":
    main()
