"""One checkpoint file: an uncompressed .npz whose vectors stream in pieces."""

import errno
import json
import math
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Array
from .._vectors.layout import Layout

FORMAT = "cbbgpu checkpoint"
VERSION = 6
_OF_LBFGS = re.compile(r"diagonal|[sy]\d+")  # these are flat and float32


class CheckpointError(ValueError):
    def __init__(self, path: Path, cause: str, advice: str = "To start afresh, choose another path.") -> None:
        super().__init__(f"checkpoint {str(path)!r} {cause}. The file is untouched. {advice}")

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueError, self.args


def write(path: Path, header: dict[str, Any], vectors: dict[str, tuple[Layout, Array]]) -> None:
    """Returns once the file is on the disk."""
    header = {"format": FORMAT, "version": VERSION, "vectors": list(vectors), **header}
    with open(path, "wb") as file:
        with zipfile.ZipFile(file, "w") as archive:
            with archive.open("header.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.array(json.dumps(header, default=np.ndarray.tolist).encode()))
            for name, (layout, vector) in vectors.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    shape, dtype = _form(name, layout)
                    np.lib.format.write_array_header_2_0(
                        member, {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
                    )
                    for values in layout.to_host(vector):
                        member.write(values.tobytes())
        file.flush()
        os.fsync(file.fileno())


def rename(source: Path, target: Path) -> None:
    """Atomic, and lasting where directories can be synced."""
    os.replace(source, target)
    try:
        directory = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
    except OSError:
        pass


def read_header(path: Path) -> dict[str, Any]:
    with _opened(path, "header") as member:
        header = json.loads(np.lib.format.read_array(member, allow_pickle=False).item())
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError("it has another program's header")
        version = header["version"]
        if not isinstance(version, int) or version < 1:
            raise ValueError(f"its version is {version!r}")
    if version > VERSION:
        raise CheckpointError(
            path, f"has format version {version}, newer than this cbbgpu's {VERSION}", "Upgrade cbbgpu."
        )
    return header


def vector_names(path: Path, header: dict[str, Any]) -> list[str]:
    """No checksum covers the archive's own list of them, so each is opened. From version 6 the header has a list."""
    with zipfile.ZipFile(path) as archive:
        names: list[str] = header.get("vectors") or [name.removesuffix(".npy") for name in archive.namelist()]
    for name in names:
        with _opened(path, name):
            pass
    return names


def read_vector(path: Path, name: str, layout: Layout, out: Array) -> Array:
    return layout.from_host(_read_pieces(path, name, layout), out)


def _read_pieces(path: Path, name: str, layout: Layout) -> Iterator[Array]:
    """Host work alone, so that no error of the device is taken for damage. The last piece tests the checksum."""
    with _opened(path, name) as member:
        first_format = np.lib.format.read_magic(member) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first_format else np.lib.format.read_array_header_2_0
        shape, fortran_order, dtype = read(member)
        if fortran_order or (shape, dtype.name) != _form(name, layout):
            raise ValueError(f"its {name} is {dtype.name} of shape {shape}")
        real = np.empty(0, dtype).real.dtype
        for piece in layout.parts():
            count = piece.stop - piece.start
            yield np.frombuffer(member.read(count * real.itemsize), real, count).astype(real.name)
        if member.read(1):
            raise ValueError(f"its {name} holds more than {math.prod(shape)} values")


def _form(name: str, layout: Layout) -> tuple[tuple[int, ...], str]:
    """A stored vector's shape and dtype."""
    return ((layout.size,), "float32") if _OF_LBFGS.fullmatch(name) else (layout.shape, layout.dtype_name)


@contextmanager
def _opened(path: Path, name: str) -> Iterator[Any]:
    # A file that cannot be opened or read keeps its own error; anything wrong inside it is damage.
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive, archive.open(f"{name}.npy") as member:
                yield member
        except (
            zipfile.BadZipFile,
            zlib.error,
            OSError,
            EOFError,
            KeyError,
            TypeError,
            ValueError,
            RuntimeError,
        ) as error:
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # which a bad offset gives
                raise
            raise CheckpointError(path, f"is damaged, or is not a cbbgpu checkpoint ({error})") from error
