"""The best point so far, which a non-monotone search may leave behind."""

from dataclasses import dataclass


@dataclass(slots=True, kw_only=True)
class Best:
    best_f: float
    best_grad_norm: float
    best_is_behind: bool = False  # it is an earlier point, held in a vector of its own

    def is_beaten(self, f: float, grad_norm: float, f_min: float, noise: float) -> bool:
        """The lowest f wins. Between values that differ only by rounding, the smaller gradient does."""
        return f < self.best_f - noise or (f <= f_min + noise and grad_norm <= self.best_grad_norm)
