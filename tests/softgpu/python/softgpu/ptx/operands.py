"""C expressions for the operands of one instruction. Registers hold raw bits."""

import struct

from .parse import TYPE, Function, Label, PtxError, Variable, number, split, width

FRACTION = {"f16": 10, "bf16": 7}
SPECIAL = {
    **{f"%{r}.{a}": f"T->{r}.{a}" for r in ("tid", "ctaid") for a in "xyz"},
    **{f"%{r}.{a}": f"T->grid->{r}.{a}" for r in ("ntid", "nctaid") for a in "xyz"},
    "%laneid": "T->laneid",
    "%warpid": "T->warpid",
    "%smid": "0",
    "WARP_SZ": "32",
    "%lanemask_eq": "(1u << T->laneid)",
    "%lanemask_lt": "((1u << T->laneid) - 1)",
    "%lanemask_le": "((2u << T->laneid) - 1)",
    "%lanemask_gt": "(~1u << T->laneid)",
    "%lanemask_ge": "(~0u << T->laneid)",
    "%dynamic_smem_size": "T->grid->dynamic_shared",
    "%clock": "sg_clock()",
    "%clock64": "sg_clock()",
    "%globaltimer": "sg_clock()",
    "%envreg1": "(T->grid->grid_workspace >> 32)",
    "%envreg2": "T->grid->grid_workspace",
}


def is_float(kind):
    return kind.startswith(("f", "bf"))


def c_integer(kind):
    return f"{'s' if kind[0] == 's' else 'u'}{width(kind)}"


def literal(tokens, kind):
    """The bits of a constant, or None if the tokens are not one."""
    negative, text = tokens[0] == "-", tokens[-1]
    if len(tokens) != 1 + negative or not text[0].isdigit():
        return None
    if text[:2].lower() in ("0f", "0d"):
        code = text[1].lower()
        if not negative and (not is_float(kind) or width(kind) == (32 if code == "f" else 64)):
            return int(text[2:], 16)
        (value,) = struct.unpack(">" + code, bytes.fromhex(text[2:]))
    else:
        value = float(text) if "." in text else number(text)
    value = -value if negative else value
    if kind in ("f32", "f64"):
        return int.from_bytes(struct.pack(">f" if kind == "f32" else ">d", value), "big")
    if isinstance(value, float):
        raise PtxError(f"constant {text}")
    return value % 2**64


class Operands:
    """An instruction in its function. Every modifier must be taken, or it is unsupported."""

    def __init__(self, instruction, function):
        self.function, self.scope, self.line = function, instruction.scope, instruction.line
        self.args = instruction.operands
        self.name, *parts = instruction.opcode.split(".")
        self.types = [p for p in parts if TYPE.fullmatch(p)]
        self.modifiers = [p for p in parts if p not in self.types]
        self.kind = self.types[-1] if self.types else None
        self.ftz = self.take("ftz")

    def take(self, *choices):
        found = next((m for m in self.modifiers if m in choices), None)
        if found:
            self.modifiers.remove(found)
        return found

    def tokens(self, operand):
        return self.args[operand] if isinstance(operand, int) else operand

    def elements(self, operand):
        tokens = self.tokens(operand)
        return split(tokens[1:-1]) if tokens[0] in "{(" else [tokens]

    def name_of(self, token):
        found = self.scope.find(token)
        if isinstance(found, (Variable, Function, Label)):
            return self.function.refer(found, token)
        if token in SPECIAL:
            return SPECIAL[token]
        raise PtxError(f"name {token}")

    def bits(self, operand, kind):
        tokens = self.tokens(operand)
        constant = literal(tokens, kind)
        if constant is not None:
            return f"{constant:#x}ull"
        if tokens[0] == "!":
            return f"!{self.name_of(tokens[1])}"
        if len(tokens) > 1 and tokens[1] not in "+-":
            raise PtxError("operand " + "".join(tokens))
        return f"({self.name_of(tokens[0])}{' '.join(tokens[1:])})"

    def decode(self, bits, kind):
        if kind == "pred":
            return f"({bits} != 0)"
        if not is_float(kind):
            return f"(({c_integer(kind)}){bits})"
        if self.ftz and kind != "f64":
            bits = f"flush_{kind}({bits})"
        return f"sg_widen({bits}, {FRACTION[kind]})" if kind in FRACTION else f"as_{kind}({bits})"

    def encode(self, value, kind, rounding="SG_RN"):
        if kind == "pred":
            return f"({value}) & 1"
        if not is_float(kind):
            return f"({c_integer(kind)})({value})"
        if kind == "f64":
            return f"bits_f64({value})"
        bits = f"result_f32({value})" if kind == "f32" else f"sg_narrow({value}, {FRACTION[kind]}, {rounding})"
        return f"flush_{kind}({bits})" if self.ftz else bits

    def get(self, operand, kind=None):
        kind = kind or self.kind
        if kind.endswith("x2"):
            raise PtxError("packed operands")
        return self.decode(self.bits(operand, kind), kind)

    def sources(self):
        return [self.get(i) for i in range(1, len(self.args))]

    def assign(self, operand, bits):
        (token,) = self.tokens(operand)
        return f"(void)({bits});" if token == "_" else f"{self.name_of(token)} = {bits};"

    def put(self, value, kind=None):
        return self.assign(0, self.encode(value, kind or self.kind))

    def put_pair(self, first, second):
        """For destinations written `a|b`, where `b` is optional."""
        tokens = self.args[0]
        return self.assign(tokens[:1], first) + (self.assign(tokens[2:], second) if tokens[1:] else "")
