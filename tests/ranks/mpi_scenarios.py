"""Runs under mpiexec. Each scenario's outcome on every rank goes to a JSON file, for `test_mpi.py` to judge."""

import json
import os
import signal
import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

import cbbgpu
from cbbgpu._checkpoint import file
from cbbgpu._ranks import many

WORLD = MPI.COMM_WORLD
LAST = WORLD.rank == WORLD.size - 1
N = 23
DIAGONAL, CENTRE = np.geomspace(1, 300, N), np.linspace(-2, 2, N)
# Uneven, and with three ranks the middle block is empty.
EDGES = {1: [0, N], 2: [0, 5, N], 3: [0, 9, 9, N]}[WORLD.size]
MINE = slice(*EDGES[WORLD.rank : WORLD.rank + 2])


def share(x, diagonal, centre):
    error = x - centre
    return (diagonal * error**2 / 2 + error**4 / 4).sum(), diagonal * error + error**3


def coupled(x, *args):
    """It communicates, so a rank that skipped an evaluation would hang the rest."""
    WORLD.Barrier()
    return share(x, *args)


def outcome(fun=coupled, comm=WORLD, **options):
    options = {"x0": np.zeros(N)[MINE], "args": (DIAGONAL[MINE], CENTRE[MINE]), "jac": True, "gtol": 1e-9, **options}
    try:
        result = cbbgpu.minimize(fun, comm=comm, **options).to_numpy()
    except BaseException as error:
        return {"error": f"{type(error).__name__}: {error}"}
    shared = {name: getattr(result, name) for name in ("fun", "grad_norm", "nit", "nfev", "njev")}
    return {"x": result.x.tolist(), "backend": result.backend, "shared": {"status": result.status.name, **shared}}


def on_last_rank(call, effect):
    """An objective whose result passes through `effect` on the last rank, from the given call on."""
    calls = iter(range(1, 10**6))
    return lambda *args: (effect if LAST and next(calls) >= call else tuple)(coupled(*args))


def fail(error):
    def effect(*_):
        raise error

    return effect


def at_iteration(nit, error):
    return (lambda state: state.nit == nit and fail(error)()) if LAST else None


class Counting:
    """A communicator that notes the bytes of every collective."""

    def __init__(self, comm, log):
        self._comm, self._log = comm, log

    def Dup(self):
        return Counting(self._comm.Dup(), self._log)

    def __getattr__(self, name):
        method = getattr(self._comm, name)
        return lambda *args: (args and self._log.append(getattr(args[0], "nbytes", 0)), method(*args))[1]


def collectives(method):
    logs = [], []
    runs = [
        outcome(comm=Counting(WORLD, log), maxiter=k, callback=id, method=method)
        for log, k in zip(logs, (5, 30), strict=True)
    ]
    evaluations = runs[1]["shared"]["nfev"] - runs[0]["shared"]["nfev"]
    return {"per evaluation": (len(logs[1]) - len(logs[0])) / evaluations, "bytes": max(logs[1])}


def everything(folder):
    methods = ("acbb", "cbb", "bb", "spg", "abbmin", "lbfgs")
    saved = {"checkpoint": folder / "pieces.npz", "resume": True}
    return {
        **{method: outcome(method=method) for method in methods},
        **{f"{method} bounded": outcome(method=method, bounds=(-1, 0.5)) for method in methods},
        "fused": outcome(kernels="fused", precondition=1 / DIAGONAL[MINE]),
        "callable": outcome(precondition=lambda g: g / DIAGONAL[MINE]),
        "callable on one rank": outcome(precondition=(lambda g: g / 3) if LAST else None, gtol=None, method="lbfgs"),
        "Grid on one rank": outcome(precondition=cbbgpu.Grid() if LAST else None),
        **{f"{method} Grid": outcome(method=method, precondition=cbbgpu.Grid(0)) for method in ("acbb", "lbfgs")},
        "bounded on one rank": outcome(bounds=(None, 0.5) if LAST else None),
        "ten steps": outcome(maxiter=10, keep_best=False),
        "nan at start": outcome(on_last_rank(1, lambda pair: (np.nan, pair[1]))),
        "nan later": outcome(on_last_rank(9, lambda pair: (pair[0], np.nan * pair[1]))),
        "stop": outcome(callback=at_iteration(10, StopIteration())),
        "stop at maxiter": outcome(callback=at_iteration(10, StopIteration()), maxiter=10),
        "time": outcome(on_last_rank(4, lambda pair: (time.sleep(0.3), pair)[1]), max_time=0.2),
        "raise": outcome(on_last_rank(5, fail(KeyError("mine")))),
        "interrupt": outcome(on_last_rank(1, fail(KeyboardInterrupt("mine")))),
        "callback raises": outcome(callback=at_iteration(3, KeyError("mine"))),
        "callback raises at maxiter": outcome(callback=at_iteration(3, KeyError("mine")), maxiter=3),
        "bad argument": outcome(gtol=-1 if LAST else 1e-9),
        "bad gradient": outcome(on_last_rank(3, lambda pair: (pair[0], pair[1][:1]))),
        "other settings": outcome(maxiter=5 if LAST else 6),
        "piece": outcome(callback=at_iteration(10, StopIteration()), **saved),
        "resumed": outcome(checkpoint_every=0, **saved),
        "collectives": [collectives(method) for method in ("acbb", "lbfgs", "cg")],
        **with_other_families(folder),
        **with_no_tolerance(),
        **{f"{method} l1": outcome(method=method, penalty=cbbgpu.L1(50)) for method in ("acbb", "lbfgs")},
    }


def with_other_families(folder):
    found = {"cg": outcome(method="cg"), "prp+": outcome(method="prp+")}
    for method in ("lbfgs", "cg"):
        saved = {"checkpoint": folder / f"{method}.npz", "resume": True, "method": method}
        found |= {
            f"{method} fused": outcome(method=method, kernels="fused", precondition=1e9 / DIAGONAL[MINE]),
            f"{method} callable": outcome(method=method, precondition=lambda g: g / DIAGONAL[MINE]),
            f"{method} scaled on one rank": outcome(method=method, precondition=0.1 if LAST else None),
            f"{method} ten steps": outcome(method=method, maxiter=10),
            f"{method} nan later": outcome(on_last_rank(9, lambda pair: (pair[0], np.nan * pair[1])), method=method),
            f"{method} raise": outcome(on_last_rank(5, fail(KeyError("mine"))), method=method),
            f"{method} stop": outcome(callback=at_iteration(10, StopIteration()), **saved),
            f"{method} resumed": outcome(checkpoint_every=0, **saved),
        }
    return found | {"lbfgs bounded on one rank": outcome(bounds=(None, 0.5) if LAST else None, method="lbfgs")}


def with_no_tolerance():
    def faint(x, *args):
        f, g = coupled(x, *args)
        return 1e-12 * f, 1e-12 * g

    found = {f"faint {method}": outcome(faint, gtol=None, method=method) for method in ("acbb", "lbfgs", "cg")}
    at_zero = {"x0": np.ones(N)[MINE], "args": (DIAGONAL[MINE], 0.0), "bounds": (None, 5) if LAST else None}

    def neglected(x):
        """The last rank's variables are in a unit of 1e9."""
        f, g = coupled(x / unit, 1.0, CENTRE[MINE])
        return f, g / unit

    unit = 1e9 if LAST else 1.0
    for method in ("acbb", "lbfgs", "cg"):
        found[f"neglected {method}"] = outcome(neglected, args=(), gtol=None, method=method)
    return found | {"faint at zero": outcome(faint, gtol=None, **at_zero)}


def in_two_units(held, as_nest=False, **options):
    """Two blocks of 600 variables, of which the second is in a unit of 1e-6. This rank has those `held`."""
    index = np.arange(1200)[held]
    unit = np.where(index < 600, 1, 1e-6)
    curvature = 1.0 + index * 7 % 30
    firsts = np.count_nonzero(index < 600)

    def packed(flat):
        return {"u": flat[:firsts], "v": flat[firsts:]} if as_nest else flat

    def fun(x):
        f, g = coupled((np.r_[x["u"], x["v"]] if as_nest else x) / unit, curvature, 2 + np.sin(index))
        return f, packed(g / unit)

    result = cbbgpu.minimize(fun, packed(unit), jac=True, method="lbfgs", gtol=0, comm=WORLD, **options)
    x = np.r_[result.x["u"], result.x["v"]] if as_nest else result.x
    return {"x": x.tolist(), "shared": {"fun": result.fun, "nfev": result.nfev}}


def blocks(folder):
    def part(edges):
        return np.arange(*edges[WORLD.rank : WORLD.rank + 2])

    splits = {
        "a block on each rank": part([0, 600, 600, 1200]),
        "an edge inside a rank": part([0, 200, 900, 1200]),
        "some of each block": np.r_[part([0, 100, 350, 600]), part([600, 1000, 1001, 1200])],
    }
    found = {}
    for name, held in splits.items():
        found[f"{name}, flat"] = in_two_units(held, maxiter=70)
        found[f"{name}, nest"] = in_two_units(held, as_nest=True, maxiter=70)
    held = splits["some of each block"]
    found["a nest on one rank"] = in_two_units(held, as_nest=LAST, maxiter=70, kernels="fused")
    saved = {"checkpoint": folder / "blocks.npz", "resume": True}
    in_two_units(held, maxiter=5, **saved)
    return found | {"resumed": in_two_units(held, maxiter=70, **saved)}


def gpus(folder):
    return {
        "bounded": outcome(backend=f"cupy:{WORLD.rank}", bounds=(-1, 0.5)),
        "free": outcome(backend="cupy", method="lbfgs"),
    }


def resume(folder):
    seen = []
    result = outcome(
        checkpoint=folder / "killed.npz", checkpoint_every=0, resume=True, callback=lambda s: seen.append(s.nit)
    )
    return {"resumed": {**result, "first": seen[:1]}, "unbroken": outcome()}


def killed(folder, renames):
    """The last rank dies just before one of its renames, when the others have gone as far as they can."""
    count, rename = iter(range(1, 10**6)), file.rename

    def rename_or_die(*paths):
        if LAST and next(count) == int(renames):
            time.sleep(0.3)
            os.kill(os.getpid(), signal.SIGKILL)
        rename(*paths)

    file.rename = rename_or_die
    return resume(folder)


def constrained(folder):
    """The nearest point to CENTRE with a sum of 3 in a ball of radius 2."""

    def together(function):
        return lambda *args: (WORLD.Barrier(), function(*args))[1]

    def solve(total=np.sum, upper=4, **options):
        constraints = [
            cbbgpu.Constraint(total, 3, 3, vjp=together(lambda x, v: np.full_like(x, v))),
            cbbgpu.Constraint(lambda x: x @ x, upper=upper, vjp=lambda x, v: 2 * v * x),
        ]
        fun = together(lambda x, _, centre: (((x - centre) ** 2).sum() / 2, x - centre))
        return outcome(fun, **{"constraints": constraints, "gtol": None, **options})

    def stop(state):
        if LAST and state.nit == 4:
            raise StopIteration

    calls = iter(range(10**6))
    saving = {"checkpoint": folder / "state", "resume": True, "method": "lbfgs"}
    return {
        "acbb": solve(),
        "lbfgs": solve(method="lbfgs", history=LAST, progress=True),
        "stopped": solve(callback=stop, **saving),
        "resumed": solve(**saving),
        "infeasible": solve(upper=0.1, method="lbfgs"),
        "failed": solve(lambda x: x[99] if LAST and next(calls) == 30 else x.sum()),
        "other limits": solve(upper=4 + LAST),
        "many": solve(
            constraints=cbbgpu.Constraint(lambda x: np.full(40, x.sum()), 0, vjp=lambda x, v: 0 * x + v.sum())
        ),
    }


def stuck(folder):
    many._GRACE = 0.5
    return {"stuck": outcome(fail(KeyError("before my halo")) if LAST else coupled)}


if __name__ == "__main__":
    scenario, folder, *rest = sys.argv[1:]
    outcomes = WORLD.gather(globals()[scenario](Path(folder), *rest))
    if WORLD.rank == 0:
        (Path(folder) / "outcomes.json").write_text(
            json.dumps({key: [o[key] for o in outcomes] for key in outcomes[0]})
        )
