"""Photographs and tables that ship inside scikit-image and scikit-learn, so nothing is downloaded."""

from collections.abc import Sequence

import numpy as np
import skimage.color
import skimage.data
import skimage.transform
import sklearn.datasets

from cbbgpu._types import Array

SCENES = ("camera", "coffee", "chelsea", "coins", "astronaut", "rocket")
# Their black regions make x >= 0 bind.
DARK_SCENES = ("astronaut", "hubble_deep_field", "retina")


def photograph(seed: int, side: int, scenes: Sequence[str] = SCENES) -> Array:
    """A grey square that spans [0, 1]. Seeds take the scenes in turn, each with its own crop."""
    image = getattr(skimage.data, scenes[seed % len(scenes)])()
    crop = int(0.9 * min(image.shape[:2]))
    top, left = np.random.default_rng(seed).integers(np.array(image.shape[:2]) - crop)
    image = image[top : top + crop, left : left + crop]
    image = skimage.transform.resize(skimage.color.rgb2gray(image) if image.ndim == 3 else image, (side, side))
    return (image - image.min()) / np.ptp(image)


def noisy(clean: Array, deviation: float, seed: int) -> Array:
    return clean + np.random.default_rng(seed).normal(0, deviation, clean.shape)


def photon_counts(expected: Array, seed: int) -> Array:
    return np.asarray(np.random.default_rng(seed).poisson(expected), np.float64)


def table(name: str, seed: int, rows: int) -> tuple[Array, Array]:
    """The features, in their own units, and the targets of a random subsample."""
    options = {"scaled": False} if name == "diabetes" else {}
    features, targets = getattr(sklearn.datasets, f"load_{name}")(return_X_y=True, **options)
    chosen = np.random.default_rng(seed).choice(len(features), rows, replace=False)
    return features[chosen], targets[chosen]


def standardised(features: Array) -> Array:
    deviation = features.std(axis=0)
    return (features - features.mean(axis=0)) / np.where(deviation > 0, deviation, 1)
