"""The adaptive reference value of Dai and Zhang (2001), which a trial point has to beat.

Their L, M and P are `patience`, `memory` and `streak`.
"""

from dataclasses import dataclass


@dataclass(slots=True, kw_only=True)
class Reference:
    recent: list[float]  # the last M values
    f_reference: float  # f_r, for the first trial of a new step
    f_candidate: float  # f_c, the largest value since f_min
    since_min: int = 0  # l, iterations since f_min
    streak: int = 0  # p, first trials accepted in a row

    def value(self, generous: bool) -> float:
        if generous:
            return self.f_reference
        f_max = max(self.recent)
        return f_max if f_max < self.f_reference else self.f_reference

    def note(self, f: float, f_min: float, shortened: bool, memory: int) -> None:
        """Takes in a newly accepted f."""
        self.streak = 0 if shortened else self.streak + 1
        self.recent.append(f)
        del self.recent[:-memory]
        if f <= f_min:
            self.f_candidate = f
            self.since_min = 0
        else:
            self.f_candidate = f if f > self.f_candidate else self.f_candidate
            self.since_min += 1

    def adapt(self, f_min: float, memory: int, patience: int, streak: int) -> None:
        """Sets f_r for the next search."""
        if self.since_min != patience and self.streak <= streak:
            return
        f = self.recent[-1]
        f_max = max(self.recent)
        if self.since_min == patience:
            stale_max = f_max - f_min > memory / patience * (self.f_candidate - f_min)
            self.f_reference = self.f_candidate if stale_max else f_max
            self.since_min = 0
        if self.streak > streak and f_max > f and self.f_reference - f > streak / memory * (f_max - f):
            self.f_reference = f_max
