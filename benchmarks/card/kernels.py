"""Each pass's bytes per second by CUDA events, over those of a copy within the device, with the model's figure."""

import shutil
import statistics
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from subprocess import CalledProcessError
from typing import Any

import cupy
import numpy as np

import cbbgpu
from cbbgpu._batch.steps.cuda_source import Shape
from cbbgpu._kernels.cuda.launch import Launcher
from cbbgpu._types import Array

from ..cuda_model import roofline
from ..cuda_model.forms import AnyForm, BatchForm, Form, PyramidForm, all_forms
from .part import Report, against
from .passes import MAIN, MOVED, Arguments
from .pyramids import finest_step

_REALS = ("float32", "float64")
_SIZE = 10**8  # a float32 vector is then eight times an H100's L2 cache
_BYTES_FOR_EACH_VARIABLE = 256  # with room to spare
_BATCH_SHARE = 0.1  # of that size. A batch holds 30 vectors and its objective's temporaries
_REPEATS = 5
_TARGET = 0.9
_BATCH_TARGET = 0.6


def run(report: Report) -> None:
    forms = [form for form in all_forms((1, 10)) if form.title in MOVED or not isinstance(form, Form)]
    forms = [form for form in forms if not (report.quick and isinstance(form, PyramidForm) and form.axes != 2)]
    size = 2500 if report.quick else min(_SIZE, cupy.cuda.Device().mem_info[0] // _BYTES_FOR_EACH_VARIABLE)
    card = _this_card()
    reals = _REALS[:1] if report.quick else _REALS
    models = _models(report, card, forms[:2] if report.quick else forms, reals)
    for real in reals:
        _measure_all(report, card, forms, size, real, models.get(real, {}))
        cupy.get_default_memory_pool().free_all_blocks()


def _measure_all(
    report: Report, card: roofline.Card, forms: list[AnyForm], size: int, real: str, model: dict[str, float]
) -> None:
    arguments = Arguments(size, real)
    source, target = arguments.vector("x"), arguments.vector("out")
    seconds = _by_events(lambda: target.data.copy_from_device_async(source.data, source.nbytes))
    copy_rate = 2 * source.nbytes / seconds
    report.add(f"copy, {real}", n=size, timings={"bytes_per_second": copy_rate})
    for form in forms:
        if isinstance(form, PyramidForm) and real != "float32":
            continue
        name = f"{form.title}, {real}"
        with report.attempt(name):
            if isinstance(form, BatchForm):
                moved, seconds = _batch_step(form, int(_BATCH_SHARE * size), real)
            elif isinstance(form, PyramidForm):
                moved, launch = finest_step(form, size)
                seconds = _by_events(launch)
            else:
                moved, seconds = arguments.bytes_moved(form), _pass(form, arguments)
            rate = moved / seconds
            share: Any = rate / copy_rate
            if isinstance(form, BatchForm) or form.name in MAIN:
                share = against(_BATCH_TARGET if isinstance(form, BatchForm) else _TARGET, share, at_least=True)
            of_peak = rate / 1e9 / card.gigabytes_per_second
            timings = {"bytes_per_second": rate, "share_of_copy": share, "share_of_peak": of_peak}
            report.add(name, timings, bytes=moved, modelled_share_of_peak=model.get(form.title))


def _pass(form: Form, arguments: Arguments) -> float:
    args = arguments.of(form)
    launcher = Launcher(form.package, form.definition, arguments.size, arguments.real, args)
    partials = launcher.new_partials()
    return _by_events(lambda: launcher.run(args, partials))


def _by_events(launch: Callable[[], object]) -> float:
    """The median seconds. The first launch is not timed, and keeps the device busy while the others are queued."""
    events = []
    for _ in range(_REPEATS + 1):
        launch()
        events.append(_event())
    return statistics.median(_between(*ends) for ends in pairwise(events))


def _batch_step(form: BatchForm, size: int, real: str) -> tuple[int, float]:
    """Its bytes and seconds with all the pairs stored, from the end of one evaluation to the start of the next."""
    rows = max(1, size // form.n)
    calls = []

    def rosenbrock(x: Array) -> tuple[Array, Array]:
        started = _event()
        valley = x[:, 1:] - x[:, :-1] * x[:, :-1]
        short = 1 - x[:, :-1]
        g = cupy.zeros_like(x)
        g[:, 1:] = 200 * valley
        g[:, :-1] -= 400 * valley * x[:, :-1] + 2 * short
        f = (100 * valley * valley + short * short).sum(axis=1)
        calls.append((started, _event()))
        return f, g

    x0 = cupy.full((rows, form.n), -1.2, real)
    options: dict[str, Any] = {"kernels": "fused", "drop": False, "batch_size": rows}
    result = cbbgpu.minimize_batch(rosenbrock, x0, jac=True, maxfun=form.pairs + 2 * _REPEATS, **options).to_numpy()
    if np.any(result.nfev < len(calls)):
        raise RuntimeError("some rows ended early, so the last steps moved fewer bytes than are counted")
    seconds = statistics.median(_between(a[1], b[0]) for a, b in pairwise(calls[-_REPEATS - 1 :]))
    return round(rows * Shape.of(form.n).group * form.bytes_of_a_thread(real)), seconds


def _event() -> Any:
    event = cupy.cuda.Event()
    event.record()
    return event


def _between(first: Any, second: Any) -> float:
    second.synchronize()
    return max(cupy.cuda.get_elapsed_time(first, second) / 1e3, 1e-9)


def _this_card() -> roofline.Card:
    device = cupy.cuda.Device()
    facts = device.attributes
    bytes_per_clock = 2 * facts["GlobalMemoryBusWidth"] / 8  # at a double data rate
    gigabytes_per_second = bytes_per_clock * facts["MemoryClockRate"] / 1e6
    architecture = int(device.compute_capability)
    return roofline.Card("", architecture, facts["MultiProcessorCount"], facts["ClockRate"] / 1e6, gigabytes_per_second)


def _models(
    report: Report, card: roofline.Card, forms: list[AnyForm], reals: tuple[str, ...]
) -> dict[str, dict[str, float]]:
    """By dtype, then by the form's title."""
    if not all(map(shutil.which, ("nvcc", "nvdisasm"))):
        report.not_run("the model", "needs nvcc and nvdisasm on the PATH")
        return {}
    try:
        with ThreadPoolExecutor() as pool:
            return dict(zip(reals, pool.map(partial(_model, card, forms), reals), strict=True))
    except (RuntimeError, CalledProcessError) as error:  # it reads the machine code of one release of nvcc
        report.not_run("the model", str(error)[-500:])
        return {}


def _model(card: roofline.Card, forms: list[AnyForm], real: str) -> dict[str, float]:
    built = roofline.build(forms, real, card.architecture)
    return {
        form.title: round(roofline.share(card, trip, form.traffic(real, trip), form.blocks(registers))[0], 3)
        for form, trip, registers in zip(forms, built.trips, built.registers, strict=True)
    }
