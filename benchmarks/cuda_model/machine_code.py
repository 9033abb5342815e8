"""Reads a CUDA kernel's main loop from its machine code, and counts what one thread does in one trip."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

_KINDS = {
    "fp64": r"D(FMA|ADD|MUL|SETP)",
    "conversion": r"(F2F|I2F|F2I)\S*\.F64",
    "load": "LDG",
    "store": "STG",
    "logic": r"[IF]SETP|F?SEL|P?LOP3|SHF\.|LEA|IADD3|(F|V?I)MNMX|PRMT",
    "call": "CALL",
    "other": "",
}
_RARE = "// rare"  # marks a source line that the usual evaluation does not run
# These mark a loop over the stored rows, within a trip. Each says how many groups of rows are loaded outside it.
_GROUP_LOOPS = {"// each group": 0, "// each further group": 1}
_LINE = re.compile(
    r"^(?P<label>\.L_\w+):"
    r"|(?P<places>(?:^\s*//## File.*\n)+)"
    r"|/\*\w{4,6}\*/ +(?P<guard>@\S+ +)?(?P<name>\S+)(?P<operands>.*);.*\n\s*/\* (?P<upper>0x\w+)",
    re.MULTILINE,
)


class Instruction(NamedTuple):
    kind: str
    width: int  # bytes, of a load or a store
    is_guarded: bool
    is_rare: bool
    groups_outside: int | None  # if it is in a loop over the stored rows
    target: str | None  # of a branch
    stall: int  # cycles
    sets: int  # the scoreboards that it occupies, and those that it waits for, as bit masks
    awaits: int


@dataclass
class Trip:
    kinds: Counter[str]
    loaded: int  # bytes
    stored: int
    waits: int  # times that it stands still for a load
    cycles: int


def listings(disassembly: str) -> dict[str, str]:
    """The output of `nvdisasm -c -hex -gi`, by kernel."""
    parts = re.split(r"^\.text\.(\w+):", disassembly, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def main_trip(listing: str, source_lines: Sequence[str], groups: int) -> Trip:
    code, labels = _parse(listing, source_lines)
    loops = _loops_that_load(code, labels)
    groups_outside = {}
    for start, end in _innermost(loops):
        if marks := {each.groups_outside for each in code[start:end] if each.groups_outside is not None}:
            groups_outside[start, end] = marks.pop()
    main_loops = _innermost([loop for loop in loops if loop not in groups_outside])
    steps = max(_trips(code, labels, main_loops), key=lambda way: way[0])[1]
    for (start, end), outside in groups_outside.items():
        if inside := [step for step in steps if start <= step <= end]:
            first = steps.index(inside[0])
            steps[first:first] = inside * (groups - outside - 1)
    path = [code[at] for at in steps]
    waits = pending = 0
    for each in path:
        if each.awaits & pending:
            waits = waits + 1
            pending = 0
        pending |= each.sets if each.kind == "load" else 0
    loaded, stored = (sum(each.width for each in path if each.kind == kind) for kind in ("load", "store"))
    return Trip(Counter(each.kind for each in path), loaded, stored, waits, sum(each.stall for each in path))


def _parse(listing: str, source_lines: Sequence[str]) -> tuple[list[Instruction], dict[str, int]]:
    """The instructions, and the index of each label."""
    code: list[Instruction] = []
    labels: dict[str, int] = {}
    is_rare = False
    groups_outside = None
    for line in _LINE.finditer(listing):
        if line["label"]:
            labels[line["label"]] = len(code)
        elif line["places"]:
            numbers = re.findall(r'kernels\.cu", line (\d+)', line["places"])
            lines = [source_lines[int(number) - 1] for number in numbers]
            is_rare = any(each.endswith(_RARE) for each in lines)
            groups_outside = next((n for mark, n in _GROUP_LOOPS.items() for e in lines if e.endswith(mark)), None)
        else:
            code.append(_instruction(line, is_rare, groups_outside))
    return code, labels


def _instruction(line: re.Match[str], is_rare: bool, groups_outside: int | None) -> Instruction:
    name = line["name"]
    control = int(line["upper"], 16) >> 41
    if name.startswith("CALL") and "(.L_" in line["operands"]:  # older cards leave a long loop in this way
        name = "BRA"
    kind = next(kind for kind, start in _KINDS.items() if re.match(start, name))
    target = re.findall(r"\.L_\w+", line["operands"])[0] if name.startswith("BRA") else None
    is_guarded = bool(line["guard"] or (target and ("," in line["operands"] or name in ("BRA.DIV", "BRA.CONV"))))
    if is_rare and line["guard"]:  # it is issued, and its unit does nothing
        kind = "other"
    width = 16 if ".128" in name else 8 if ".64" in name else 4
    stall = control & 15
    sets = 1 << (control >> 5 & 7) & 63
    awaits = control >> 11 & 63
    return Instruction(kind, width, is_guarded, is_rare, groups_outside, target, stall, sets, awaits)


def _loops_that_load(code: list[Instruction], labels: dict[str, int]) -> list[tuple[int, int]]:
    """The first and last instruction of each."""
    loops = [(labels[each.target], end) for end, each in enumerate(code) if each.target and labels[each.target] < end]
    loops = [(start, end) for start, end in loops if any(each.kind == "load" for each in code[start:end])]
    # Code laid out after a loop also jumps backwards, to rejoin it.
    return [(start, end) for start, end in loops if not any(first < start <= last < end for first, last in loops)]


def _innermost(loops: list[tuple[int, int]]) -> list[tuple[int, int]]:
    return [(start, end) for start, end in loops if not any(start < first and last < end for first, last in loops)]


def _worth(each: Instruction) -> float:
    """The main loop has the widest accesses. Of the ways round it with no call and nothing rare, the longest."""
    if each.kind in ("load", "store"):
        return {16: 1e6, 8: 2e4, 4: 2e4}[each.width]
    return -1e4 if each.kind == "call" else -1 if each.is_rare and not each.is_guarded else 1


def _trips(
    code: list[Instruction], labels: dict[str, int], loops: list[tuple[int, int]]
) -> Iterator[tuple[float, list[int]]]:
    """The best way round each loop, with its worth."""
    for start, end in loops:
        ways: dict[int, tuple[float, int]] = {start: (0.0, -1)}  # the best way here: its worth, and its last step
        for at in range(start, end + 1):
            if at in ways:
                each = code[at]
                worth = ways[at][0] + _worth(each)
                jumps = [labels[each.target]] if each.target and at < end and labels[each.target] > at else []
                for to in jumps + [at + 1] * (each.is_guarded or not each.target or at == end):
                    if to not in ways or worth > ways[to][0]:
                        ways[to] = worth, at
        if end + 1 in ways:
            path = []
            at = ways[end + 1][1]
            while at >= 0:
                path.append(at)
                at = ways[at][1]
            yield ways[end + 1][0], path[::-1]
