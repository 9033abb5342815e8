"""Runs any pass on any side, from seeded arguments."""

import numpy as np
from sides import host_copy

from cbbgpu._backends import backend_of
from cbbgpu._kernels import Box
from cbbgpu._kernels.definition import VECTOR_KINDS
from cbbgpu._kernels.portable.kernels import taken_apart
from cbbgpu._vectors.layout import Layout


def arguments(seed, size, dtype, capacity, count, bounds):
    random = np.random.default_rng(seed)
    names = ["x", "z", "g", "g_new", "d", "r", "Cr", "Cy", "out"]
    values = dict(zip(names, random.standard_normal((len(names), size)).astype(dtype), strict=True))
    lower, upper = {"none": (None, None), "scalar": (-0.5, 1.0), "array": (-np.abs(values["d"]), 1.0)}[bounds]
    if lower is not None:
        values |= {name: np.clip(values[name], lower, upper) for name in "xz"}
        values["x"][::5] = values["z"][::3] = 0
    values["g"][::7] = 0
    values |= dict(zip("SY", random.standard_normal((2, capacity, size + -size % 4), np.float32), strict=True))
    narrow = ["last_s", "last_y", "new_s", "new_y"]
    values |= dict(zip(narrow, random.standard_normal((4, size), np.float32), strict=True))
    skip, used = seed % max(count, 1), np.arange(capacity) < count
    values["S"][~used] = values["Y"][~used] = 0
    if capacity == 1:
        values["last_s"] = values["S"][0, :size]
    b = random.standard_normal(capacity) * used
    # Anywhere, then parts of one variable at each end, and an edge that falls between two tiles.
    edges = np.unique(np.clip([0, size, *random.integers(size, size=2), 1, size - 1, 2048], 0, size))
    return values | {
        "lower": lower,
        "upper": upper,
        "l1": None if lower is None or seed % 2 else 0.8 if bounds == "scalar" else np.maximum(values["Cr"], 0),
        "u": values["Cr"],
        "v": values["Cy"],
        "t": 1.0,
        "factor": 2.0,
        "others": 0.5,
        "keeps_all": 0,
        "clearing_ratio": 1.0,
        "clearing_fall": 0.1,
        "length": 0.3,
        "least_share": 0.01,
        "least_size": 0.1,
        "multiple": 1.0,
        "idle_multiple": 1.0,
        "rate": 3.0,
        "stored": count,
        "newest": skip,
        "unused": (random.random(size) < 0.5).astype("float32") if seed % 2 else None,
        "origin": values["d"] if seed % 3 else None,
        "direction": values["Cr"].astype("float32" if seed % 2 else dtype),
        "inverts": seed % 4 // 2,
        "p": None,
        "p_new": None,
        "f": 1.5,
        "diagonal": random.uniform(0.5, 2, size).astype("float32"),
        "weights": random.uniform(0.5, 2, size).astype(dtype) if lower is None else None,
        "a": (b * (np.arange(capacity) != skip)).astype("float32"),
        "b": b.astype("float32"),
        "newest_a": 0.7,
        "x_scale": 0.5,
        "g_scale": 2.0,
        "q_scale": 0.25,
        "scale": 4.0,
        "step": 0.3,
        "beta": 0.6,
        "s_mix": 0.2,
        "y_mix": -0.4,
        "shrink": 0.01,
        "stretch": 0.02,
        "edges": edges if seed % 3 else None,
        "factors": random.uniform(0.5, 2, edges.size - 1).astype("float32") if seed % 3 else None,
    }


def run(side, definition, values, offset=0):
    """The vectors written, and the totals by name."""

    def placed(field, _):
        value = values[field.name]
        if not isinstance(value, np.ndarray) or field.kind not in VECTOR_KINDS:
            return value
        return side.array(value) if value.ndim == 2 else side.array(np.r_[value[:1][:offset], value])[offset:]

    blank = [
        hint._make(hint._fields) if hasattr(hint, "_fields") else values["f"] for hint in definition.parameters.values()
    ]
    *args, box = definition.replaced(blank, placed)
    x = side.array(values["x"])
    outcome = Layout(backend_of(x), x).kernels(side.kernels).bound_to(Box(*box)).bind(definition)(*args)
    written, totals = taken_apart(definition, outcome)
    totals = {} if totals is None else totals._asdict()
    if "yr" in totals:
        totals["Yr"][values["newest"]] = 0
    return [host_copy(vector) for vector in written], totals
