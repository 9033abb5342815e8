"""Parses PTX into variables and functions. Operands stay lists of tokens."""

import itertools
import re
from dataclasses import dataclass, field

IGNORED = re.compile(
    r'("[^"\n]*")|//[^\n]*|/\*.*?\*/|^[ \t]*\.(?:version|target|address_size|file|loc)\b[^\n]*', re.S | re.M
)
TOKEN = re.compile(r'\n|"[^"\n]*"|\.\w+|(?:[\w$%.]|::)+|\S')
SPACES = {".reg", ".param", ".local", ".shared", ".global", ".const"}
TYPE = re.compile(r"pred|[bsuf](8|16|32|64|128)|bf16|b?f16x2")


class PtxError(Exception):
    """PTX that this translator does not handle."""


def width(kind):
    return 8 if kind == "pred" else 32 if kind.endswith("x2") else int(kind.lstrip("bsuf"))


def number(token):
    token = token.rstrip("U")
    return int(token, 8) if re.fullmatch(r"0\d+", token) else int(token, 0)


@dataclass(eq=False)
class Variable:
    name: str
    space: str
    kind: str
    size: int
    align: int
    flags: list
    family: bool = False  # declared as name<count>
    initial: list = None


@dataclass
class Instruction:
    line: int
    guard: list
    opcode: str
    operands: list
    scope: "Scope"


@dataclass(eq=False)
class Label:
    name: str


@dataclass
class Scope:
    parent: "Scope" = None
    names: dict = field(default_factory=dict)

    def find(self, name):
        found = self.names.get(name) or self.names.get(name.rstrip("0123456789") + "<>")
        return found or (self.parent and self.parent.find(name))

    def add(self, variables):
        self.names.update({v.name + "<>" * v.family: v for v in variables})
        return variables


@dataclass(eq=False)
class Function:
    name: str
    is_kernel: bool
    results: list
    params: list
    max_threads: int = 0
    body: list = None


def split(tokens):
    """Splits at the commas outside brackets."""
    parts, depth = [[]], 0
    for token in tokens:
        depth += (token in "([{") - (token in ")]}")
        if token == "," and not depth:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts if tokens else []


def declare(tokens):
    flags, align, at = [], 0, 0
    while tokens[at][0] in ".()":
        if tokens[at] == ".align":
            at += 1
            align = align if ".ptr" in flags else number(tokens[at])
        else:
            flags.append(tokens[at])
        at += 1
    space = next(flag for flag in flags if flag in SPACES)[1:]
    kind = next((flag[1:] for flag in flags if TYPE.fullmatch(flag[1:])), None)
    if kind is None:
        raise PtxError("declaration " + " ".join(tokens))
    unit = width(kind) // 8 * (2 if ".v2" in flags else 4 if ".v4" in flags else 1)
    variables = []
    for name, *rest in split(tokens[at:]):
        cut = rest.index("=") if "=" in rest else len(rest)
        shape, initial = rest[:cut], split([t for t in rest[cut + 1 :] if t not in "{}"])
        size = unit
        for before, token in itertools.pairwise(shape):
            if before == "[":
                size *= len(initial) if token == "]" else number(token)
        variables.append(Variable(name, space, kind, size, align or unit, flags, "<" in shape, initial))
    return variables


class Parser:
    def __init__(self, text):
        text = IGNORED.sub(lambda match: match[1] or "\n" * match[0].count("\n"), text)
        self.tokens, self.lines, self.at, line = [], [], 0, 1
        for token in TOKEN.findall(text):
            if token == "\n":
                line += 1
            else:
                self.tokens.append(token)
                self.lines.append(line)
        self.scope, self.variables, self.functions = Scope(), [], {}
        while self.at < len(self.tokens):
            self.top_level()

    def until(self, *ends):
        start = self.at
        while self.tokens[self.at] not in ends:
            self.at += 1
        self.at += 1
        return self.tokens[start : self.at - 1]

    def top_level(self):
        start = self.at
        self.until(".entry", ".func", ".section", ".pragma", ".alias", *SPACES)
        word = self.tokens[self.at - 1]
        if word in (".entry", ".func"):
            self.function(word == ".entry")
        elif word in SPACES:
            self.at = start
            self.variables += self.scope.add(declare(self.until(";")))
        elif word == ".alias":
            raise PtxError(".alias")
        else:
            self.until("}" if word == ".section" else ";")

    def parameters(self):
        if self.tokens[self.at] != "(":
            return []
        return [declare(part)[0] for part in split(self.until(")")[1:])]

    def function(self, is_kernel):
        results = self.parameters()
        name = self.tokens[self.at]
        self.at += 1
        function = Function(name, is_kernel, results, self.parameters())
        directives = re.search(r"\.(?:maxntid|reqntid)([\d ,]+)", " ".join(self.until(";", "{")))
        if directives:
            function.max_threads = 1
            for extent in directives[1].split(","):
                function.max_threads *= int(extent)
        if self.tokens[self.at - 1] == "{":
            scope = Scope(self.scope)
            scope.add(results + function.params)
            function.body = self.block(scope)
        if function.body is not None or name not in self.functions:
            self.functions[name] = self.scope.names[name] = function

    def block(self, scope):
        body = []
        while (token := self.tokens[self.at]) != "}":
            line = self.lines[self.at]
            if token == "{":
                self.at += 1
                body += self.block(Scope(scope))
            elif token == ";":
                self.at += 1
            elif self.tokens[self.at + 1] == ":":
                self.at += 2
                body.append(scope.names.setdefault(token, Label(token)))
            elif token in SPACES:
                variables = scope.add(declare(self.until(";")))
                self.variables += [v for v in variables if v.space in ("shared", "global", "const")]
                body += variables
            elif token in (".pragma", ".callprototype", ".calltargets", ".branchtargets"):
                self.until(";")
            else:
                tokens = self.until(";")
                skip = 0 if token != "@" else 3 if tokens[1] == "!" else 2
                body.append(Instruction(line, tokens[1:skip], tokens[skip], split(tokens[skip + 1 :]), scope))
        self.at += 1
        return body
