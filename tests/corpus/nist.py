"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets, each from its two starts.

`nist.json` has NIST's data, starts and certified values. A run is right if its sum of squares has six correct digits.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
from numpy import cos, exp, pi, sin

from benchmarks.evaluations.units import WRONG

from .case import Case

_STEP = 1e-100  # along the imaginary axis, which gives a derivative with no cancellation
_DATA_DIGITS = 1e-20  # of the data's own sum of squares: Lanczos1 fits exactly, but for the rounding of its data


def _ratio(b, x):
    """Of two polynomials, with the constant of the lower one at 1."""
    middle = (len(b) + 1) // 2
    return sum(c * x**k for k, c in enumerate(b[:middle])) / (
        1 + sum(c * x ** (k + 1) for k, c in enumerate(b[middle:]))
    )


def _seasons(b, x):
    waves = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(even * cos(2 * pi * x / period) + odd * sin(2 * pi * x / period) for period, even, odd in waves)


def _two_peaks(b, x):
    return b[0] * exp(-b[1] * x) + sum(high * exp(-(((x - at) / wide) ** 2)) for high, at, wide in (b[2:5], b[5:8]))


def _decays(b, x):
    return sum(height * exp(-rate * x) for height, rate in zip(b[::2], b[1::2], strict=True))


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    **dict.fromkeys(("BoxBOD", "Misra1a"), lambda b, x: b[0] * (1 - exp(-b[1] * x))),
    **dict.fromkeys(("Chwirut1", "Chwirut2"), lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x)),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _seasons,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), _two_peaks),
    **dict.fromkeys(("Hahn1", "Kirby2", "Thurber"), _ratio),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), _decays),
    "MGH09": lambda b, x: b[0] * (x * x + x * b[1]) / (x * x + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, heat: b[0] - b[1] * time * exp(-b[2] * heat),  # of log y
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / pi,
}
RUNS = 2 * len(MODELS)


@cache
def datasets():
    return json.loads(Path(__file__).with_suffix(".json").read_text())


def regression(seed, dtype):
    name = list(MODELS)[seed // 2 % len(MODELS)]
    given = datasets()[name]
    model, axes = MODELS[name], np.array(given["x"])
    data = np.log(given["y"]) if name == "Nelson" else np.array(given["y"])

    def fun(b):
        residual = model(b, *axes) - data
        by_each = model((b[:, None] + 1j * _STEP * np.eye(len(b)))[..., None], *axes).imag / _STEP
        return residual @ residual, 2 * by_each @ residual

    def is_right(b):
        return fun(b)[0] - given["least"] <= WRONG[dtype] * given["least"] + _DATA_DIGITS * (data @ data)

    return Case(fun, np.array(given["starts"][seed % 2]), is_right)
