"""One file for each family of methods. Stored pickles look for the settings here."""

from typing import Any, Never, TypeAlias

from ... import _checks
from .bb import ACBB, BB, CBB, SPG, ABBmin
from .cg import CG, PRP
from .lbfgs import LBFGS
from .settings import Method

__all__ = [
    "ACBB",
    "BB",
    "CBB",
    "CG",
    "LBFGS",
    "METHODS",
    "PRP",
    "SPG",
    "ABBmin",
    "AnyMethod",
    "Method",
    "choose_method",
]

AnyMethod: TypeAlias = Method[Never]  # one whose workspace is not known
METHODS: dict[str, type[AnyMethod]] = {kind.name: kind for kind in (ACBB, CBB, BB, SPG, ABBmin, LBFGS, CG, PRP)}


def choose_method(method: Any) -> AnyMethod:
    if isinstance(method, Method):
        return method
    return METHODS[_checks.one_of("method, unless a settings object such as cbbgpu.ACBB(),", method, METHODS)]()
