"""Models fitted to scikit-learn's tables."""

from functools import partial

import numpy as np
import scipy.special
from scipy.spatial.distance import cdist

from cbbgpu._types import Array

from .data import standardised, table
from .terms import Term, half_square
from .workload import Workload

_DIGITS = 10
_BRIGHTEST_PIXEL = 16


def _cross_entropy(scores: Array, labels: Array) -> tuple[float, Array]:
    log_probabilities = scipy.special.log_softmax(scores, axis=1)
    truth = (np.arange(len(labels)), labels)
    slope = np.exp(log_probabilities)
    slope[truth] -= 1
    return -float(log_probabilities[truth].sum()), slope


def _with_intercept(features: Array) -> Array:
    return np.column_stack([features, np.ones(len(features))])


def _linear_model(features: Array, outputs: int, loss: Term) -> Workload:
    """A loss summed over the rows, with the unit ridge that is scikit-learn's default."""
    design = _with_intercept(features)

    def fill(x: Array, out: Array) -> float:
        misfit, slope = loss(design @ x.reshape(-1, outputs))
        out[...] = (design.T @ slope).ravel() + x
        return misfit + float(x @ x) / 2

    return Workload(fill, np.zeros(design.shape[1] * outputs))


def softmax_raw(seed: int) -> Workload:
    """Softmax regression on the pixels of handwritten digits, as they come."""
    pixels, labels = table("digits", seed, 1200)
    return _linear_model(pixels, _DIGITS, partial(_cross_entropy, labels=labels))


def softmax_scaled(seed: int) -> Workload:
    """Softmax regression on the same pixels, standardised."""
    pixels, labels = table("digits", seed, 1200)
    return _linear_model(standardised(pixels), _DIGITS, partial(_cross_entropy, labels=labels))


def logistic_raw(seed: int) -> Workload:
    """Logistic regression on breast-cancer features whose scales span five orders of magnitude."""
    features, labels = table("breast_cancer", seed, 400)
    signs = 2.0 * labels[:, None] - 1

    def loss(scores: Array) -> tuple[float, Array]:
        return float(np.logaddexp(0, -signs * scores).sum()), -signs * scipy.special.expit(-signs * scores)

    return _linear_model(features, 1, loss)


def huber_regression(seed: int) -> Workload:
    """Robust regression of the progress of diabetes on ten measurements in their own units."""
    features, progress = table("diabetes", seed, 300)
    threshold = 50.0  # about the deviation of the residuals

    def loss(predicted: Array) -> tuple[float, Array]:
        residual = predicted - progress[:, None]
        return float(scipy.special.huber(threshold, residual).sum()), np.clip(residual, -threshold, threshold)

    return _linear_model(features, 1, loss)


def tanh_network(seed: int) -> Workload:
    """A classifier of digits with one hidden layer of 16 units and weight decay."""
    pixels, labels = table("digits", seed, 800)
    design = _with_intercept(pixels / _BRIGHTEST_PIXEL)
    units = 16
    decay = 1.0
    split = design.shape[1] * units

    def fill(x: Array, out: Array) -> float:
        first = x[:split].reshape(-1, units)
        second = x[split:].reshape(units, _DIGITS)
        hidden = np.tanh(design @ first)
        misfit, slope = _cross_entropy(hidden @ second, labels)
        out[:split] = (design.T @ (slope @ second.T * (1 - hidden**2))).ravel()
        out[split:] = (hidden.T @ slope).ravel()
        out += decay * x
        return misfit + decay * float(x @ x) / 2

    return Workload(fill, np.random.default_rng(seed).normal(0, 0.1, split + units * _DIGITS))


def nmf(seed: int) -> Workload:
    """Factors 500 digits into ten nonnegative parts."""
    pixels = table("digits", seed, 500)[0] / _BRIGHTEST_PIXEL
    rank = 10
    split = len(pixels) * rank

    def fill(x: Array, out: Array) -> float:
        amounts = x[:split].reshape(-1, rank)
        parts = x[split:].reshape(rank, -1)
        misfit, residual = half_square(amounts @ parts - pixels)
        out[:split] = (residual @ parts.T).ravel()
        out[split:] = (amounts.T @ residual).ravel()
        return misfit

    scale = 2 * np.sqrt(pixels.mean() / rank)  # so that the first product has the data's mean
    return Workload(fill, scale * np.random.default_rng(seed).random(sum(pixels.shape) * rank)).within(0.0)


def mds(seed: int) -> Workload:
    """Lays 300 digits out in the plane so as to keep their distances, by Kruskal's raw stress."""
    pixels = table("digits", seed, 300)[0] / _BRIGHTEST_PIXEL
    wanted = cdist(pixels, pixels)

    def fill(x: Array, out: Array) -> float:
        points = x.reshape(-1, 2)
        distances = cdist(points, points)
        stress, residual = half_square(distances - wanted)
        tension = np.divide(residual, distances, out=np.zeros_like(wanted), where=distances > 0)
        out[...] = 2 * (tension.sum(axis=1, keepdims=True) * points - tension @ points).ravel()
        return stress

    return Workload(fill, np.random.default_rng(seed).standard_normal(2 * len(pixels)))
