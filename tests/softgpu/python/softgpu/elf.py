"""Reads the symbol tables of a 64-bit little-endian ELF file."""

import struct
from pathlib import Path

SYMTAB, DYNSYM = 2, 11


def symbols(path, table, prefix):
    """Yields (name, offset, size) of the names that start with `prefix`; offset 0 if undefined."""
    data = Path(path).read_bytes()
    (first,) = struct.unpack_from("<Q", data, 0x28)
    step, count = struct.unpack_from("<HH", data, 0x3A)
    sections = [struct.unpack_from("<4xI16xQQI", data, first + i * step) for i in range(count)]
    prefix = prefix.encode()
    for kind, start, size, link in sections:
        if kind != table:
            continue
        strings = sections[link][1]
        for name, offset, length in struct.iter_unpack("<I4xQQ", data[start : start + size]):
            at = strings + name
            if data.startswith(prefix, at):
                yield data[at : data.index(b"\0", at)].decode(), offset, length
