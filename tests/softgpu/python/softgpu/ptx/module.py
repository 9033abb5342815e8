"""Writes the C for a whole module: its functions and the tables of native/abi.h."""

from . import arithmetic, effects
from .operands import Operands, literal
from .parse import Function, Instruction, Label, Parser, PtxError, Variable, width

HANDLERS = arithmetic.HANDLERS | effects.HANDLERS


class ModuleWriter:
    def __init__(self, text):
        parsed = Parser(text)
        self.scope = parsed.scope
        self.globals = [v for v in parsed.variables if v.space != "shared" and ".extern" not in v.flags]
        self.shared = [None] + [v for v in parsed.variables if v.space == "shared" and ".extern" not in v.flags]
        self.names = {f: f"function{n}" for n, f in enumerate(parsed.functions.values()) if f.body is not None}
        self.writers = {f: FunctionWriter(self, f) for f in self.names}

    def address(self, thing, table="T->grid->globals"):
        if thing in self.names:
            return f"(u64){self.names[thing]}"
        if isinstance(thing, Function) and thing.name in effects.EXTERNALS:
            return f"(u64)sg_extern_{thing.name}"
        if isinstance(thing, Variable) and thing.space == "shared":
            return f"SG_SLOT_ADDRESS({self.shared.index(thing) if thing in self.shared else 0})"
        if thing in self.globals:
            return f"{table}[{self.globals.index(thing)}]"
        raise PtxError(f"external symbol {thing.name}")

    def reachable(self, kernel):
        seen, pending = set(), [kernel]
        while pending:
            thing = pending.pop()
            if thing not in seen and (writer := self.writers.get(thing)):
                pending += writer.used
                pending += [f for f in self.names if writer.calls_indirectly and not f.is_kernel]
            seen.add(thing)
        return seen

    def kernel_entry(self, kernel):
        writer, used = self.writers[kernel], self.reachable(kernel)
        params = "".join(f"{{{writer.offsets[p]}, {p.size}}}, " for p in kernel.params)
        shared = ", ".join(str(v.size if v in used else 0) for v in self.shared)
        return (
            f'{{"{kernel.name}", {self.names[kernel]}, {len(kernel.params)}, (const sg_param[]){{{params}{{0}}}}, '
            f"(const u32[]){{{shared}}}, {writer.local_size}, {kernel.max_threads}}},"
        )

    def variable_entry(self, index, variable, relocations):
        data, unit = b"", width(variable.kind) // 8
        for tokens in variable.initial:
            value = literal(tokens, variable.kind)
            if value is None:  # an address, whole or as one masked byte: 0xFF00(name)
                mask = int(tokens[0], 16) if tokens[0][0].isdigit() else 0xFF
                name, *offset = [t for t in tokens[tokens[0][0].isdigit() :] if t not in ("generic", "(", ")")]
                address = f"({self.address(self.scope.find(name), 'globals')}{' '.join(offset)})"
                relocations.append(
                    f"*(u{8 * unit} *)(storage[{index}] + {len(data)}) = {address} >> {mask.bit_length() - 8};"
                )
            data += ((value or 0) % 256**unit).to_bytes(unit, "little")
        text = "".join(f"\\{byte:o}" for byte in data)
        is_managed = int(".managed" in variable.flags)
        return f'{{"{variable.name}", {max(variable.size, 1)}, "{text}", {len(data)}, {is_managed}}},'

    def write(self):
        definitions = [writer.write() for writer in self.writers.values()]
        kernels = [self.kernel_entry(f) for f in self.names if f.is_kernel]
        relocations = []
        variables = [self.variable_entry(n, v, relocations) for n, v in enumerate(self.globals)]
        return "\n".join(
            [
                '#include "kernel.h"',
                *(w.signature + ";" for w in self.writers.values()),
                *definitions,
                "static const sg_kernel kernels[] = {",
                *kernels,
                "};",
                "static const sg_variable variables[] = {",
                *variables,
                "};",
                "static void relocate(const u64 *globals, u8 *const *storage) {",
                *relocations,
                "}",
                f"const sg_module softgpu_module = {{{len(kernels)}, {len(variables)}, {len(self.shared)}, "
                "kernels, variables, relocate};\n",
            ]
        )


class FunctionWriter:
    def __init__(self, module, function):
        self.module, self.function = module, function
        self.signature = (
            f"static void {module.names[function]}(sg_thread *T{', u8 **slots' * (not function.is_kernel)})"
        )
        self.names, self.declarations, self.offsets = {}, [], {}
        self.used, self.calls_indirectly, self.local_size = set(), False, 0
        end = 0
        for slot, param in enumerate(function.results + function.params):
            if param.space != "param":
                raise PtxError(f"register parameter {param.name}")
            self.offsets[param] = offset = -(-end // param.align) * param.align
            end = offset + param.size
            place = f"(T->grid->params + {offset})" if function.is_kernel else f"slots[{slot}]"
            self.names[param, param.name] = f"(u64){place}"

    def refer(self, thing, token):
        """The C for a register, a label or the address of a symbol; declared on first use."""
        if (thing, token) not in self.names:
            name, space = f"v{len(self.names)}", getattr(thing, "space", None)
            if space == "reg":
                self.declarations.append(f"u{width(thing.kind)} {name} = {'0' if thing.kind == 'pred' else '-1'};")
            elif space == "param":
                self.declarations.append(f"u8 {name}[{thing.size}] __attribute__((aligned(16)));")
                name = f"(u64){name}"
            elif space == "local":
                self.local_size += thing.size
                self.declarations.append(f"u64 {name} = sg_push_local(T, {thing.size}, {thing.align});")
            elif not isinstance(thing, Label):
                self.used.add(thing)
                name = self.module.address(thing)
            self.names[thing, token] = name
        return self.names[thing, token]

    def statement(self, instruction):
        i = Operands(instruction, self)
        guard = f"if ({i.get(instruction.guard, 'pred')}) " if instruction.guard else ""
        try:
            code = HANDLERS[i.name](i)
            if i.modifiers:
                raise PtxError("modifier ." + i.modifiers[0])
        except (PtxError, LookupError, ValueError, TypeError, AttributeError) as error:
            why = f" ({error})" if isinstance(error, PtxError) else ""
            code = f'sg_unsupported(T, "{instruction.opcode}{why}", {i.line});'
        return f"{guard}{{ {code} }} /* {i.line} */"

    def write(self):
        body = [
            self.statement(s) if isinstance(s, Instruction) else f"{self.refer(s, s.name)}:;"
            for s in self.function.body
            if not isinstance(s, Variable)
        ]
        start = "u32 carry = 0, frame = T->local_top;" + " sg_push_local(T, 0, 1);" * (not self.function.is_kernel)
        return "\n".join([self.signature + " {", start, *self.declarations, *body, "leave: T->local_top = frame;", "}"])


def translate(text):
    return ModuleWriter(text).write()
