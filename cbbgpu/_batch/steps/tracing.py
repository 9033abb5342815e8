"""Turns a function of the rule into CUDA C++, by running it on values that write down what is done to them."""

import inspect
import math
from collections.abc import Callable
from typing import Any, get_args, get_type_hints

from ..rule.row import Settings

_TYPES = {"real": "real", "sum": "real", "norm": "real", "int": "int", "bool": "bool"}
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "and": "&", "or": "|"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


class _Body:
    """The lines of one function. It is also the namespace in which `words.py` finds `where` and `sqrt`."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def value(self, template: str, *operands: Any) -> "_Value":
        name = f"v{len(self.lines)}"
        self.lines.append(f"const auto {name} = {template.format(*map(_text, operands))};")
        return _Value(self, name)

    def where(self, condition: Any, yes: Any, no: Any) -> "_Value":
        return self.value("{} ? {} : {}", condition, yes, no)

    def sqrt(self, value: Any) -> "_Value":
        return self.value("square_root({})", value)


class _Value:
    def __init__(self, namespace: _Body, name: str) -> None:
        self.namespace = namespace
        self.name = name

    def __bool__(self) -> bool:
        raise TypeError("the rule cannot branch on a row's values: use where, or maybe")


def _operation(template: str) -> Callable[..., _Value]:
    return lambda *operands: operands[0].namespace.value(template, *operands)


for _name, _symbol in (_OPERATORS | _COMPARISONS).items():
    setattr(_Value, f"__{_name}__", _operation(f"{{0}} {_symbol} {{1}}"))
    setattr(_Value, f"__r{_name}__", _operation(f"{{1}} {_symbol} {{0}}"))
for _name, _template in {"neg": "-{}", "invert": "!{}", "abs": "fabs({})"}.items():
    setattr(_Value, f"__{_name}__", _operation(_template))


class _Struct:
    """A record that is passed by reference."""

    _body: _Body
    _name: str

    def __init__(self, body: _Body, name: str) -> None:
        vars(self).update(_body=body, _name=name)

    def __getattr__(self, field: str) -> _Value:
        return self._body.value(f"{self._name}.{field}")

    def __setattr__(self, field: str, value: Any) -> None:
        self._body.lines.append(f"{self._name}.{field} = {_text(value)};")


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"real({value!r})" if math.isfinite(value) else f"({'-' * (value < 0)}infinity())"
    return value.name if isinstance(value, _Value) else f"({int(value)})"


def _type_of(hint: Any) -> str:
    return _TYPES[get_args(hint)[1]] if get_args(hint) else hint.__name__


def struct_of(record: type) -> str:
    members = (f"{_type_of(hint)} {name};" for name, hint in get_type_hints(record, include_extras=True).items())
    return f"struct {record.__name__} {{ {' '.join(members)} }};\n"


def function_of(function: Callable[..., Any], settings: Settings) -> str:
    """The `settings` become constants, so the C++ function does not take them."""
    body = _Body()
    hints = get_type_hints(function, include_extras=True)
    declarations = []
    args = list[Any]()
    for name in inspect.signature(function).parameters:
        kind = _type_of(hints[name])
        if hints[name] is Settings:
            args.append(settings)
        else:
            is_scalar = kind in _TYPES.values()
            declarations.append(f"{kind} {name}" if is_scalar else f"{'const ' * (kind != 'Row')}{kind}& {name}")
            args.append(_Value(body, name) if is_scalar else _Struct(body, name))
    result = function(*args)
    kind = _type_of(hints["return"])
    if isinstance(result, tuple):
        members = zip(get_type_hints(hints["return"], include_extras=True).values(), result, strict=True)
        returned = f"{{{', '.join(f'{_type_of(hint)}({_text(value)})' for hint, value in members)}}}"
    else:
        returned = _text(result)
    lines = [f"__device__ __forceinline__ {kind} {function.__name__}({', '.join(declarations)}) {{", *body.lines]
    return "\n".join([*lines, f"return {returned};", "}", ""])
