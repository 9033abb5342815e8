"""One file for each family of methods. Stored pickles look for the settings here."""

from typing import Any

from ... import _checks
from .bb import ACBB, BB, CBB, SPG, ABBmin
from .cg import CG, PRP
from .lbfgs import LBFGS
from .settings import Method

__all__ = ["ACBB", "BB", "CBB", "CG", "LBFGS", "METHODS", "PRP", "SPG", "ABBmin", "Method", "choose_method"]

METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (ACBB, CBB, BB, SPG, ABBmin, LBFGS, CG, PRP)}


def choose_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    return METHODS[_checks.one_of("method, unless a settings object such as cbbgpu.ACBB(),", method, METHODS)]()
