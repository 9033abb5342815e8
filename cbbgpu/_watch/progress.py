"""A progress bar, drawn from scalars that are already on the host."""

import math
import warnings

from .._solver.point import Point


class ProgressBar:
    """It fills with the orders of magnitude that the gradient norm has covered on its way to the tolerance."""

    def __init__(self, point: Point, goal: float) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
            from tqdm.auto import tqdm

        self._start, self._goal = point.grad_norm_start, goal
        self._point, self._lowest = point, point.grad_norm
        self._bar = tqdm(total=100, bar_format="{percentage:3.0f}%|{bar}| {elapsed} {desc}", miniters=0, leave=True)
        self(point)

    def __call__(self, point: Point, is_solved: bool = False) -> None:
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
