"""One of several processes on gloo. Its outcomes go to a JSON file, for `test_torch_distributed.py` to judge."""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

import cbbgpu

CENTRE = np.linspace(-2, 2, 23)
INPUTS, TARGETS = (torch.tensor(np.random.default_rng(width).standard_normal((24, width))) for width in (5, 2))


def network():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(5, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2)).double()


def loss_of(model, rows=slice(None)):
    return lambda: (model(INPUTS[rows]) - TARGETS[rows]).square().mean()


def weights(model):
    whole = (each.full_tensor() if hasattr(each, "full_tensor") else each for each in model.parameters())
    return torch.cat([each.detach().ravel() for each in whole]).tolist()


def caught(work):
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            return work()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def blocks(rank, size, folder):
    centre = CENTRE[slice(*{2: [0, 5, 23], 3: [0, 9, 9, 23]}[size][rank : rank + 2])]

    def share(x):
        dist.barrier()  # the objective's own collectives must not meet the solver's
        return np.cosh(x - centre).sum(), np.sinh(x - centre)

    def solve(**options):
        options = {"jac": True, "method": "lbfgs", "comm": dist.group.WORLD, **options}
        result = cbbgpu.minimize(share, 0 * centre, **options)
        return {"x": result.x.tolist(), "shared": [result.status.name, result.nit, result.nfev, result.fun]}

    def on_the_last_rank(error):
        def callback(state):
            if rank == size - 1 and state.nit == 2:
                raise error

        return callback

    saving = {"checkpoint": folder / "run.npz", "resume": True}
    return {
        "whole": solve(),
        "constrained": solve(constraints=cbbgpu.Constraint(np.sum, lower=23, vjp=lambda x, v: np.full_like(x, v))),
        "stopped": solve(callback=on_the_last_rank(StopIteration()), **saving),
        "resumed": solve(**saving),
        "failed": caught(lambda: solve(callback=on_the_last_rank(KeyError("mine")))),
    }


def ceilings(model):
    """An upper bound for each weight, which some of the first ones are above."""
    return [each.detach().abs() / 2 for each in model.parameters()]


def fit_within(model, closure, upper):
    cbbgpu.fit(model, closure, bounds=(None, upper), maxiter=4, gtol=0)


def step_within(model, closure, upper):
    groups = [{"params": [each], "bounds": (None, most)} for each, most in zip(model.parameters(), upper, strict=True)]
    cbbgpu.optim.LBFGS(groups, max_iter=4, max_eval=99).step(closure)


def models(rank, size):
    from torch.distributed.fsdp import fully_shard

    def sharded():
        model = network()
        mesh = dist.device_mesh.init_device_mesh("cpu", (size,))
        for module in (model[0], model):
            fully_shard(module, mesh=mesh)
        return model

    rows, outcomes = slice(rank, None, size), {}
    for name, make in {"ddp": lambda: torch.nn.parallel.DistributedDataParallel(network()), "fsdp": sharded}.items():
        model = make()
        validate = torch.no_grad()(lambda _, model=model: model(INPUTS))  # which leaves FSDP2's weights gathered
        result = cbbgpu.fit(model, loss_of(model, rows), maxiter=8, gtol=0, callback=validate)
        outcomes[f"{name} fit"] = weights(model), result.fun
        outcomes[f"{name} values"] = sum(each.numel() for each in result.x)
        result = cbbgpu.fit(model, loss_of(model, rows), max_time=0.1, callback=lambda _: time.sleep(0.02 * rank))
        outcomes[f"{name} timed"] = result.status.name, result.nit, weights(model)

        model = make()
        options = {"max_iter": 4, "max_eval": 99, "replicas": name == "ddp" or None}
        optimiser = cbbgpu.optim.LBFGS(model.parameters(), **options)
        for _ in range(2):
            optimiser.step(loss_of(model, rows))
        outcomes[f"{name} steps"] = weights(model), loss_of(model)().item()

    model = torch.compile(torch.nn.parallel.DistributedDataParallel(network()), backend="eager")
    result = cbbgpu.fit(model, loss_of(model, rows), maxiter=8, gtol=0)
    outcomes["compiled fit"] = weights(model), result.fun

    for name, solve in {"fit": fit_within, "steps": step_within}.items():
        for form in ("whole", "sharded"):
            model = sharded()
            solve(model, loss_of(model, rows), ceilings(model if form == "sharded" else network()))
            outcomes[f"fsdp {name} under {form} bounds"] = weights(model)

    model = sharded()
    optimiser = cbbgpu.optim.LBFGS(model.parameters(), max_iter=2)
    optimiser.step(loss_of(model, rows))
    states = [optimiser.state_dict()]
    dist.broadcast_object_list(states)
    optimiser.load_state_dict(states[0])
    outcomes["state of the first rank"] = caught(lambda: optimiser.step(loss_of(model, rows)).item())

    bare = network()
    return outcomes | {
        "bare fit": caught(lambda: cbbgpu.fit(bare.parameters(), loss_of(bare))),
        "bare steps": caught(lambda: cbbgpu.optim.LBFGS(bare.parameters()).step(loss_of(bare))),
        "alone": cbbgpu.fit(bare, loss_of(bare), maxiter=1 + rank, replicas=False).nit,
        "dtensor": caught(lambda: cbbgpu.minimize(torch.sum, next(sharded().parameters()))),
    }


def under_lightning(size, folder):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = network()

        def training_step(self, batch, _):
            return (self.model(batch[0]) - batch[1]).square().mean()

        def configure_optimizers(self):
            return cbbgpu.optim.LBFGS(self.parameters(), max_iter=4, max_eval=99, replicas=True)

    def trainer(epochs):
        quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"], False)
        return lightning.Trainer(accelerator="cpu", devices=size, strategy="ddp", max_epochs=epochs, **quiet)

    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(INPUTS, TARGETS), batch_size=24)
    (first := trainer(1)).fit(Module(), loader)
    first.save_checkpoint(folder / "lightning.ckpt")
    trainer(2).fit(module := Module(), loader, ckpt_path=folder / "lightning.ckpt")
    return {"lightning steps": (weights(module), loss_of(module.model)().item())}


if __name__ == "__main__":
    rank, size, folder = int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])
    dist.init_process_group("gloo", init_method=(folder / "store").as_uri(), rank=rank, world_size=size)
    outcomes = blocks(rank, size, folder) | models(rank, size) | (under_lightning(size, folder) if size == 2 else {})
    (folder / f"{rank}.json").write_text(json.dumps(outcomes))
    dist.barrier()
    dist.destroy_process_group()
