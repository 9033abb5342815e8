"""Instructions that touch memory, change control flow or involve other threads."""

from .operands import c_integer, is_float
from .parse import Function, PtxError, width

SPACES = ("global", "const", "shared", "shared::cta", "local", "param")
ORDERING = ("volatile", "relaxed", "acquire", "release", "acq_rel")
HINTS = ("weak", "nc", "ca", "cg", "cs", "lu", "cv", "wb", "wt", "cta", "gpu", "sys")
WINDOWS = {"shared": "SG_SHARED_WINDOW", "local": "SG_LOCAL_WINDOW"}
EXTERNALS = ("vprintf", "__assertfail")
ATOMICS = {
    "add": "old + b",
    "and": "old & b",
    "or": "old | b",
    "xor": "old ^ b",
    "exch": "b",
    "min": "old < b ? old : b",
    "max": "old > b ? old : b",
    "cas": "old == b ? c : old",
    "inc": "old >= b ? 0 : old + 1",
    "dec": "old == 0 || old > b ? b : old - 1",
}


def space_of(i):
    return (i.take(*SPACES) or "generic").removesuffix("::cta")


def pointer(i, operand, count, write):
    """Declares `p`, the checked host address of the operand."""
    i.modifiers = [m for m in i.modifiers if m not in HINTS and not m.startswith(("L1::", "L2::"))]
    tokens, space = i.args[operand][1:-1], space_of(i)
    address = f"(u64){i.bits(tokens, 'u64')}"
    if space == "generic":
        address += " + " + WINDOWS.get(getattr(i.scope.find(tokens[0]), "space", None), "0")
    if space != "param":
        check = "global" if space == "const" else space
        address = f"sg_{check}(T, {address}, {count * width(i.kind) // 8}, SG_SITE({i.line}, {write}))"
    return f"{c_integer(i.kind)} *p = (void *)({address}); "


def load(i):
    i.take("v2", "v4")
    targets = i.elements(0)
    poll = "sg_poll(T); " if i.take(*ORDERING) else ""
    return poll + pointer(i, 1, len(targets), 0) + "".join(i.assign(t, f"p[{k}]") for k, t in enumerate(targets))


def store(i):
    i.take("v2", "v4"), i.take(*ORDERING)
    values = i.elements(1)
    return pointer(i, 0, len(values), 1) + "".join(
        f"p[{k}] = {i.bits(v, i.kind)};" for k, v in enumerate(values) if v != ["_"]
    )


def atomic(i):
    at = int(i.name == "atom")
    op = i.take(*ATOMICS)
    i.take(*ORDERING), i.take("noftz")
    i.ftz = i.kind == "f32" and not any(m.startswith("shared") for m in i.modifiers)
    kind = ("f32" if i.kind == "f32" else "f64") if is_float(i.kind) else c_integer(i.kind)
    values = "".join(f", {name} = {i.get(n)}" for name, n in zip("bc", range(at + 1, len(i.args)), strict=False))
    return (
        "sg_poll(T); " + pointer(i, at, 1, 1) + f"u64 was = *p; {kind} old = {i.decode('was', i.kind)}{values}; "
        f"*p = {i.encode(ATOMICS[op], i.kind)}; " + (i.assign(0, "was") if at else "")
    )


def convert_address(i):
    sign = "-" if i.take("to") else "+"
    return i.put(f"{i.get(1)} {sign} {WINDOWS.get(space_of(i), 0)}")


def is_in_space(i):
    tests = {name: f"{i.get(1, 'u64')} - {base} < SG_WINDOW_SIZE" for name, base in WINDOWS.items()}
    tests["global"] = f"!({' || '.join(tests.values())})"
    return i.put(tests[space_of(i)], "pred")


def call(i):
    i.take("uni")
    at = int(i.args[0][0] == "(")
    lists = [a for a in i.args if a[0] == "("]
    slots = "".join(f"(u8 *){i.bits(e, 'u64')}, " for a in lists for e in i.elements(a))
    target = i.scope.find(i.args[at][0])
    if not isinstance(target, Function):
        i.function.calls_indirectly = True
    return f"((void (*)(sg_thread *, u8 **)){i.bits(at, 'u64')})(T, (u8 *[]){{{slots}0}});"


def branch(i):
    i.take("uni")
    return f"goto {i.name_of(i.args[0][0])};" if i.name == "bra" else "goto leave;"


def warp(i, op, mask, value, source="0"):
    return f"sg_warp(T, SG_{op}, {i.get(mask, 'u32')}, {value}, {source}, {i.line})"


def barrier(i):
    i.take("cta"), i.take("aligned")
    if i.take("warp"):
        i.take("sync")
        return warp(i, "SYNC", 0, 0) + ";"
    mode = i.take("sync", "arrive", "red")
    op = i.take("popc", "and", "or")
    numbers = [i.get(a, "u32") for a in (i.args[1:-1] if op else i.args)] + ["0"]
    vote = "!" * (op == "and") + i.get(-1, "pred") if op else "0"
    votes = f"sg_barrier(T, {numbers[0]}, {numbers[1]}, {vote}, {int(mode != 'arrive')}, {i.line})"
    return i.put(votes + {"popc": "", "and": " == 0", "or": " != 0"}[op]) if op else votes + ";"


def shuffle(i):
    mode = i.take("up", "down", "bfly", "idx")
    i.take("sync")
    return f"int from = shuffle_source(SHUFFLE_{mode}, T->laneid, {i.get(2)}, {i.get(3)}); " + i.put_pair(
        warp(i, "SHUFFLE", 4, i.get(1), "from < 0 ? T->laneid : from"), "from >= 0"
    )


def vote(i):
    i.take("sync")
    yes, no = (warp(i, "BALLOT", 2, sign + i.get(1, "pred")) for sign in ("", "!"))
    forms = {"ballot": yes, "any": f"{yes} != 0", "all": f"{no} == 0", "uni": f"({yes} == 0) | ({no} == 0)"}
    return i.put(forms[i.take(*forms)])


def match(i):
    i.take("sync")
    start = f"u32 same = {warp(i, 'MATCH', 2, i.get(1))}; "
    if i.take("any", "all") == "any":
        return start + i.assign(0, "same")
    return start + f"int all = same == {warp(i, 'BALLOT', 2, 1)}; " + i.put_pair("all ? same : 0", "all")


def reduce_warp(i):
    i.take("sync")
    op = i.take("add", "min", "max", "and", "or", "xor")
    if is_float(i.kind):
        raise PtxError("type")
    return i.put(warp(i, op.upper(), 2, i.get(1)))


def nothing(i):
    """Fences and prefetches: every write is visible at once."""
    i.modifiers = []
    return ";"


HANDLERS = {
    "ld": load,
    "ldu": load,
    "st": store,
    "atom": atomic,
    "red": atomic,
    "cvta": convert_address,
    "isspacep": is_in_space,
    "call": call,
    "bra": branch,
    "ret": branch,
    "bar": barrier,
    "barrier": barrier,
    "shfl": shuffle,
    "vote": vote,
    "match": match,
    "redux": reduce_warp,
    "membar": nothing,
    "fence": nothing,
    "prefetch": nothing,
    "activemask": lambda i: i.put(f"sg_active_mask(T, {i.line})"),
    "nanosleep": lambda i: "sg_poll(T);",
    "exit": lambda i: "sg_exit(T);",
    "trap": lambda i: f"sg_trap(T, {i.line});",
}
