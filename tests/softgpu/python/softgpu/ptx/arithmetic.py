"""Instructions that compute from registers alone. Each handler returns C statements."""

from .operands import FRACTION, is_float
from .parse import PtxError, width

RELATIONS = {
    "eq": "==",
    "ne": "!=",
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "lo": "<",
    "ls": "<=",
    "hi": ">",
    "hs": ">=",
}
LOGIC = {"and": "&", "or": "|", "xor": "^"}
FLOAT = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "fma": "__builtin_fma{f}({0}, {1}, {2})",
    "sqrt": "__builtin_sqrt{f}({0})",
    "rsqrt": "1 / __builtin_sqrt({0})",
    "sin": "__builtin_sin({0})",
    "cos": "__builtin_cos({0})",
    "lg2": "__builtin_log2({0})",
    "ex2": "__builtin_exp2({0})",
    "tanh": "__builtin_tanh({0})",
    "min": "float_min({0}, {1}, {nan})",
    "max": "float_max({0}, {1}, {nan})",
    "neg": "-{0}",
    "abs": "__builtin_fabs{f}({0})",
}
INTEGER = {
    "div": "div_{s}({0}, {1})",
    "rem": "rem_{s}({0}, {1})",
    "neg": "-{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "not": "~{0}",
    "cnot": "!{0}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "brev": "reverse_bits({0}, {w})",
    "sad": "{2} + ({0} < {1} ? {1} - {0} : {0} - {1})",
    "popc": "__builtin_popcountll({0})",
    "clz": "{w} - bit_length({0})",
    "prmt": "permute_bytes({0}, {1}, {2})",
    "lop3": "truth_table({0}, {1}, {2}, {3})",
    "bfi": "insert_field({0}, {1}, {2}, {3})",
    "bfe": "extract_field({0}, {1}, {2}, {w}, {signed})",
}


def rounding(i):
    return "SG_" + (i.take("rn", "rz", "rm", "rp") or "rn").upper()


def clamped(value, kind):
    n = width(kind)
    low, high = (f"-((s128)1 << {n - 1})", n - 1) if kind[0] == "s" else ("0", n)
    return f"clamp({value}, {low}, ((s128)1 << {high}) - 1)"


def floating(i):
    kind, mode, name = i.kind.removesuffix("x2"), rounding(i), {"mad": "fma", "rcp": "div"}.get(i.name, i.name)
    approximate, saturate, nan = i.take("approx", "full"), i.take("sat"), int(bool(i.take("NaN")))
    if name not in FLOAT:
        raise PtxError("type")
    coarse = approximate and i.ftz and kind == "f64"  # works on the upper 32 bits only

    def lane(shift):
        values = [i.bits(n, kind) + shift for n in range(1, len(i.args))]
        if coarse:
            values = [f"({v} & ({v} << 1 >> 53 ? ~0ull << 32 : 1ull << 63))" for v in values]
        values = ["1"] * (i.name == "rcp") + [i.decode(v, kind) for v in values]
        if mode == "SG_RN":
            value = FLOAT[name].format(*values, f="f" * (kind == "f32"), nan=nan)
        else:
            value = f"sg_rounded_{kind}(SG_F{name.upper()}, {mode}, {', '.join(([*values, '0', '0'])[:3])})"
        return i.encode(f"saturate({value})" if saturate else value, kind) + " & ~0ull << 32" * bool(coarse)

    return i.assign(0, f"{lane('')} | (u32){lane(' >> 16')} << 16" if kind != i.kind else lane(""))


def add_or_multiply(i):
    name, n = i.name[:3], width(i.kind)
    carry_in, carry_out = " + carry" * i.name.endswith("c"), i.take("cc")
    kind, a, b = i.kind, i.get(1), i.get(2)
    if name in ("mul", "mad"):
        part, sign = i.take("lo", "hi", "wide"), i.kind[0]
        big = f"{sign}{128 if n == 64 and part == 'hi' else 64}"
        kind = f"{sign}{2 * n}" if part == "wide" else kind
        a = f"(({big}){a} * {b}{f' >> {n}' * (part == 'hi')})"
        b = i.get(3, kind) if name == "mad" else "0"
    op = "-" if name == "sub" else "+"
    if carry_out:
        total = f"(u128)(u{n}){a} {op} ((u128)(u{n}){b}{carry_in})"
        return f"u128 t = {total}; carry = t >> {n} & 1; " + i.put("t")
    if i.take("sat"):
        return i.put(clamped(f"(s128){a} {op} {b}", kind))
    return i.put(f"{a} {op} ({b}{carry_in})", kind)


def compute(i):
    if is_float(i.kind):
        return floating(i)
    if i.name[:3] in ("add", "sub", "mul", "mad"):
        return add_or_multiply(i)
    signed = i.kind[0] == "s"
    return i.put(INTEGER[i.name].format(*i.sources(), s="us"[signed], signed=int(signed), w=width(i.kind)))


def shift(i):
    function = "shift_left" if i.name == "shl" else "shift_right_" + "us"[i.kind[0] == "s"]
    return i.put(f"{function}({i.get(1)}, {i.get(2, 'u32')})")


def funnel_shift(i):
    low, high, count = i.sources()
    count = f"({count} < 32 ? {count} : 32)" if i.take("clamp", "wrap") == "clamp" else f"({count} & 31)"
    both = f"((u64){high} << 32 | {low})"
    return i.put(f"{both} << {count} >> 32" if i.take("l", "r") == "l" else f"{both} >> {count}")


def find_bit(i):
    a = i.get(1)
    position = f"{width(i.kind)} - n" if i.take("shiftamt") else "n - 1"
    return f"u32 n = bit_length({a} < 0 ? ~{a} : {a}); " + i.put(f"n ? {position} : ~0u", "u32")


def compare(i):
    a, b = i.get(1), i.get(2)
    relation = i.take(*RELATIONS, *(r + "u" for r in RELATIONS), "num", "nan")
    nan = f"__builtin_isunordered({a}, {b})"
    if relation in ("num", "nan"):
        test = "!" * (relation == "num") + nan
    else:
        test = f"{a} {RELATIONS[relation[:2]]} {b}"
        if is_float(i.kind):
            test = f"{nan} || {test}" if relation[2:] else f"!{nan} && {test}" if relation == "ne" else test
    logic = i.take(*LOGIC)
    extra = f" {LOGIC[logic]} {i.get(3, 'pred')}" if logic else ""
    start = f"int t = {test}, yes = t{extra}, no = !t{extra}; "
    if i.name == "setp":
        return start + i.put_pair("yes", "no")
    return start + i.put("yes" if is_float(i.types[0]) else "-(s64)yes", i.types[0])


def select(i):
    kind = i.types[0]
    test = i.get(3, "pred") if i.name == "selp" else f"{i.get(3)} >= 0"
    return i.assign(0, f"{test} ? {i.bits(1, kind)} : {i.bits(2, kind)}")


def test_class(i):
    tests = {
        "finite": "__builtin_isfinite(x)",
        "infinite": "__builtin_isinf(x) != 0",
        "number": "x == x",
        "notanumber": "x != x",
        "normal": "__builtin_isnormal(x) || x == 0",
        "subnormal": "__builtin_fpclassify(0, 0, 0, 1, 0, x)",
    }
    return f"{i.kind} x = {i.get(1)}; " + i.put(tests[i.take(*tests)], "pred")


def copy_sign(i):
    sign = f"(1ull << {width(i.kind) - 1})"
    return i.assign(0, f"({i.bits(1, i.kind)} & {sign}) | ({i.bits(2, i.kind)} & ~{sign})")


def convert(i):
    to, source = i.types
    to_whole = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}.get(i.take("rni", "rzi", "rmi", "rpi"))
    mode, saturate, value = rounding(i), i.take("sat"), i.get(1, source)
    if to.endswith("x2"):
        high, low = (i.encode(i.get(n), to[:-2], mode) for n in (1, 2))
        return i.assign(0, f"(u32){high} << 16 | {low}")
    if to_whole:
        value = f"__builtin_{to_whole}({value})"
    if not is_float(to):
        if is_float(source):
            if_nan = f"1ull << {width(to) - 1}" if source == "f64" or width(to) == 64 else "0"
            value = f"to_{'signed' if to[0] == 's' else 'unsigned'}({value}, {width(to)}, {if_nan})"
        return i.put(clamped(value, to) if saturate else value, to)
    if to not in FRACTION and mode != "SG_RN":
        value = f"sg_round_to_{to}({mode}, {value})"
    return i.assign(0, i.encode(f"saturate({value})" if saturate else value, to, mode))


def move(i):
    targets, sources, n = i.elements(0), i.elements(1), width(i.kind)
    if len(targets) > 1:
        step = n // len(targets)
        return f"u{n} t = {i.bits(1, i.kind)}; " + "".join(
            i.assign(target, f"(u{step})(t >> {k * step})") for k, target in enumerate(targets)
        )
    if i.kind == "pred":
        return i.put(i.get(1))
    step = n // len(sources)
    return i.assign(0, " | ".join(f"(u{n})(u{step}){i.bits(s, i.kind)} << {k * step}" for k, s in enumerate(sources)))


HANDLERS = {
    **dict.fromkeys([*FLOAT, *INTEGER, "mad", "rcp", "addc", "subc", "madc"], compute),
    "shl": shift,
    "shr": shift,
    "shf": funnel_shift,
    "bfind": find_bit,
    "setp": compare,
    "set": compare,
    "selp": select,
    "slct": select,
    "testp": test_class,
    "copysign": copy_sign,
    "cvt": convert,
    "mov": move,
}
