"""When checkpoints are written, and which one a solve resumes from.

A save has two phases. Each rank writes its new file beside the old one, as `.next`; only when all have done so does
each put it in the old one's place. Wherever a kill falls, some generation is whole on every rank.
"""

import errno
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol

from .._metric.reading import CALLABLE
from .._solver.loop import Loop
from .._solver.methods import AnyMethod
from .._solver.parts import Record
from .._solver.precision import Precision
from .._types import Array
from .._vectors.layout import Layout
from .._watch.history import Row
from .._workspaces.workspace import Saved, Workspace
from . import file, names
from .file import CheckpointError

_RESUME_AS_WRITTEN = "Resume it as it was written, or choose another path to start afresh."


class Extra(Protocol):
    """State beside the loop's and the workspace's."""

    @property
    def records(self) -> list[Record]: ...

    def stored(self) -> dict[str, Array]:
        """Arrays of any shape, by their names in the file."""

    def load(self, saved: Saved) -> None: ...


def saved_settings(path: Any) -> dict[str, Any]:
    """Of the method that wrote this checkpoint. Empty if it cannot be read: `Checkpoints` then says why."""
    with suppress(TypeError, ValueError, KeyError, OSError):
        return dict(file.read_header(Path(os.fsdecode(path)))["settings"])
    return {}


class Checkpoints:
    def __init__(
        self, path: Any, every: float, resume: bool, workspace: Workspace, method: AnyMethod, problem: dict[str, object]
    ) -> None:
        """Checks this rank's files, with no collective. `problem` holds flags that a resumed solve must share."""
        ranks = workspace.ranks
        if not isinstance(path, str | bytes | os.PathLike):
            raise TypeError(f"checkpoint must be a path; got {type(path).__name__}")
        # Resolved now, so that neither a link nor a later change of directory moves it.
        base = os.path.realpath(os.fsdecode(path)) + (f".rank{ranks.rank}" if ranks.rank else "")
        self._path = Path(base)
        self._next = Path(base + ".next")
        self._draft = Path(base + ".tmp")
        self._every = every
        self._ranks = ranks
        self._workspace = workspace
        self._problem = {
            "ranks": ranks.size,
            "rank": ranks.rank,
            "shape": list(workspace.layout.shape),
            "dtype": workspace.layout.dtype_name,
            "method": method.name,
            "settings": asdict(method),
            **problem,
        }
        self._saved_at = 0.0
        self._require_writable()
        self._found: dict[Path, dict[str, Any]] = {}
        if resume:
            self._found = {path: self._matching_header(path) for path in (self._path, self._next) if _has_data(path)}
        elif _has_data(self._path):
            file.read_header(self._path)  # only a checkpoint may be overwritten
        self._source = self._path
        self._extra: Extra | None = None

    def include(self, extra: Extra) -> None:
        self._extra = extra

    def load_vectors(self) -> list[Row] | None:
        """Puts the newest save that all ranks have into the workspace, and returns its history. None if none exists."""
        ranks = self._ranks
        mine = {header["generation"]: path for path, header in self._found.items()}
        everyone = ranks.gather((set(mine), self._path in self._found))
        common = set.intersection(*(generations for generations, _ in everyone))
        if not common:
            if any(committed for _, committed in everyone):
                lacking = [rank for rank, (generations, _) in enumerate(everyone) if not generations & everyone[0][0]]
                raise CheckpointError(self._path, f"is missing, or comes from another save, on ranks {lacking}")
            return None
        generation = max(common, key=lambda generation: (int(generation.partition("-")[0]), generation))
        self._source = mine[generation]
        return ranks.together(self._read_vectors)

    def restore(self, loop: Loop, precision: Precision) -> None:
        """Gives a loop that has just evaluated the saved x the rest of the saved state."""
        point = loop.point
        f = loop.point.f
        grad_norm = loop.point.grad_norm
        self._ranks.together(lambda: self._fill_records(loop))
        # The slack allows for another backend's rounding.
        digits = math.sqrt(precision.eps)
        floor = 10 * precision.eps
        f_slack = digits * abs(point.f) + floor * abs(point.f_start)
        norm_slack = 0.01 * point.grad_norm + 10 * floor * point.grad_norm_start
        if self._workspace.measures_by_step:
            grad_norm = point.grad_norm
        norm_change = grad_norm - point.grad_norm
        if self._found[self._source]["version"] == 1 and self._problem["bounds"]:
            norm_change = min(norm_change, 0.0)  # that version cut each component at the distance to its bound
        if not (abs(f - point.f) <= f_slack and abs(norm_change) <= norm_slack):
            raise CheckpointError(
                self._source,
                f"belongs to another objective, or other bounds: at its x it has f = {point.f:.12g} and gradient "
                f"norm {point.grad_norm:.6g}, but they are now {f:.12g} and {grad_norm:.6g}",
                _RESUME_AS_WRITTEN,
            )
        point.f = f
        point.grad_norm = grad_norm  # success must rest on this objective's own values
        self._ranks.together(self._commit_source)

    def save_if_due(self, loop: Loop, history: list[Row] | None) -> None:
        if self._ranks.elapsed() - self._saved_at >= self._every:
            self.save(loop, history)
            self._saved_at = self._ranks.gather(self._ranks.own_elapsed())[0]

    def save(self, loop: Loop, history: list[Row] | None) -> None:
        """A failure to write leaves the last checkpoint, and the solve, as they are."""
        ranks = self._ranks
        token = ranks.together(lambda: os.urandom(8).hex())
        generation = f"{loop.point.nit}-{ranks.gather(token)[0]}"
        header = {
            **self._problem,
            "generation": generation,
            "state": names.to_state(self._records(loop) + self._workspace.metric.records),
            "history": history,
        }
        faults = ranks.gather(ranks.together(lambda: self._stage(header)))
        if not any(faults):
            faults = ranks.gather(ranks.together(self._commit))
        else:
            with suppress(OSError):
                self._next.unlink()
        if any(faults):
            fault = next(fault for fault in faults if fault)
            message = f"checkpoint {str(self._path)!r} was not written ({fault}); the last good one is kept"
            ranks.together(lambda: warnings.warn(message, RuntimeWarning, stacklevel=2))

    def _stage(self, header: dict[str, Any]) -> str | None:
        try:
            layout = self._workspace.layout
            vectors = {name: (layout, vector) for name, vector in self._workspace.stored().items()}
            file.write(self._draft, header, vectors | self._extra_vectors())
            if self._ranks.size > 1:
                file.rename(self._draft, self._next)
        except BaseException as error:
            with suppress(OSError):
                self._draft.unlink()
            if isinstance(error, OSError):
                return str(error)
            raise
        return None

    def _commit(self) -> str | None:
        try:
            file.rename(self._next if self._ranks.size > 1 else self._draft, self._path)
        except OSError as error:
            return str(error)
        return None

    def _commit_source(self) -> None:
        """Finishes a save that a kill interrupted, before the next one reuses `.next`."""
        if self._source != self._path:
            file.rename(self._source, self._path)

    def _require_writable(self) -> None:
        try:
            if self._path.is_dir():
                raise IsADirectoryError(errno.EISDIR, "it is a directory")
            if self._path.exists() and not self._path.is_file():
                raise OSError(errno.EINVAL, "it is not a regular file")
            self._draft.write_bytes(b"")
            self._draft.unlink()
        except OSError as error:
            raise type(error)(
                error.errno, f"checkpoint {str(self._path)!r} cannot be written: {error.strerror}"
            ) from None

    def _matching_header(self, path: Path) -> dict[str, Any]:
        header = file.read_header(path)
        if header["version"] < 5:
            header["operator"] = self._unnamed_operator(path, header)
        for name, wanted in self._problem.items():
            if header.get(name) != wanted:
                found, wanted = (tuple(v) if isinstance(v, list) else v for v in (header.get(name), wanted))
                raise CheckpointError(
                    path, f"was written with {name} = {found}, but this solve has {name} = {wanted}", _RESUME_AS_WRITTEN
                )
        with _reading_header(path):
            header["state"]["best_is_behind"] = bool(header["state"]["best_is_behind"])
            header["history"] = [tuple(row) for row in header["history"] or []]
            int(header["generation"].partition("-")[0])
        return header

    def _unnamed_operator(self, path: Path, header: dict[str, Any]) -> object:
        """Only L-BFGS's files show a callable, which took the place of the diagonal."""
        if not header.get("precondition"):
            return None
        if header.get("method") == "lbfgs":
            return None if "diagonal" in file.vector_names(path, header) else CALLABLE
        return self._problem["operator"] and CALLABLE

    def _read_vectors(self) -> list[Row]:
        header = self._found[self._source]
        workspace = self._workspace
        header["state"]["best_is_behind"] &= workspace.keeps_best
        stored = file.vector_names(self._source, header)
        workspace.load(Saved(lambda name, out: file.read_vector(self._source, name, workspace.layout, out), stored))
        with _reading_header(self._source):
            names.from_state(workspace.metric.records, header["state"], header["version"], has_operator=True)
        workspace.metric.load(self._read_like, stored)
        if self._extra:
            self._extra.load(Saved(self._read_like, stored))
        return header["history"]

    def _read_like(self, name: str, like: Array) -> Array:
        layout = Layout(self._workspace.layout.backend, like)
        return layout.shaped(file.read_vector(self._source, name, layout, layout.empty()))

    def _records(self, loop: Loop) -> list[Record]:
        return loop.records + (self._extra.records if self._extra else [])

    def _extra_vectors(self) -> dict[str, tuple[Layout, Array]]:
        backend = self._workspace.layout.backend
        arrays = self._workspace.metric.stored() | (self._extra.stored() if self._extra else {})
        return {name: (Layout(backend, array), backend.flatten(array, array.dtype)) for name, array in arrays.items()}

    def _fill_records(self, loop: Loop) -> None:
        header = self._found[self._source]
        with _reading_header(self._source):
            names.from_state(self._records(loop), header["state"], header["version"], header["operator"] is not None)


def _has_data(path: Path) -> bool:
    """An empty file only reserves the name, as `tempfile.mkstemp` does. No save leaves one."""
    return path.exists() and path.stat().st_size > 0


@contextmanager
def _reading_header(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise CheckpointError(path, f"has a damaged header ({error!r})") from error
