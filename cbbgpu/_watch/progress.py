"""Progress bars, drawn from scalars that are already on the host."""

import math
import warnings
from typing import Any

from .._solver.point import Point


def _new_bar(total: int) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm

    return tqdm(total=total, bar_format="{percentage:3.0f}%|{bar}| {elapsed} {desc}", miniters=0, leave=True)


class RowsBar:
    """It fills with the problems of a batch that have ended."""

    def __init__(self, count: int) -> None:
        self._bar = _new_bar(count)
        self.close = self._bar.close

    def __call__(self, ended: int) -> None:
        self._bar.set_description_str(f"{ended:,} of {self._bar.total:,} problems", refresh=False)
        self._bar.update(ended - self._bar.n)


class ProgressBar:
    """It fills with the orders of magnitude that the gradient norm has covered on its way to the tolerance."""

    def __init__(self, point: Point, goal: float) -> None:
        self._start = point.grad_norm_start
        self._goal = goal
        self._lowest = point.grad_norm
        self._bar = _new_bar(100)
        self(point)

    def __call__(self, point: Point, is_solved: bool = False) -> None:
        self._point = point
        self._lowest = min(self._lowest, point.grad_norm)
        done = 1.0
        if self._lowest > self._goal > 0:
            done = max(0.0, math.log(self._start / self._lowest) / math.log(self._start / self._goal))
        self._bar.set_description_str(
            f"nit {point.nit}, f {point.f:.6g}, |g| {point.grad_norm:.1e} (goal {self._goal:.1e})", refresh=False
        )
        self._bar.update((100 if is_solved else min(99, math.floor(100 * done))) - self._bar.n)

    def close(self, is_solved: bool) -> None:
        self(self._point, is_solved)
        self._bar.close()
