"""`card.json`: what was run where, and what each part found."""

import datetime
import hashlib
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from cbbgpu._backends import choose_backend
from cbbgpu._bench import environment
from cbbgpu._bench.files import replacing

from .part import IS_EMULATED
from .processes import ROOT

_FORMAT = {"format": "cbbgpu card", "version": 1}
_SAME_RUN = (*_FORMAT, "emulated", "quick", "card", "driver", "versions", "source")


def begin(path: Path, quick: bool, commit: str | None) -> dict[str, Any]:
    """Keeps the parts of an earlier record of the same code on the same card, and refuses to replace any other."""
    card = _heading(quick, commit) | {"parts": {}}
    if path.exists():
        earlier = json.loads(path.read_text())
        differing = [key for key in _SAME_RUN if not isinstance(earlier, dict) or earlier.get(key) != card[key]]
        if differing:
            raise ValueError(f"{path} is the record of another run, with another {differing[0]!r}; name a new folder")
        card["parts"] = earlier["parts"]
    path.parent.mkdir(parents=True, exist_ok=True)
    save(card, path)
    return card


def save(card: dict[str, Any], path: Path) -> None:
    text = json.dumps(card, indent=1) + "\n"
    # A record gets published, and error messages name files.
    folders = {ROOT: "<checkout>", Path(sys.prefix): "<python>", Path(tempfile.gettempdir()): "<tmp>", Path.home(): "~"}
    for folder, name in folders.items():
        text = text.replace(f"{folder}/", f"{name}/")
    with replacing(path) as file:
        file.write(text.encode())


def _heading(quick: bool, commit: str | None) -> dict[str, Any]:
    backend = choose_backend("cupy:0", None)
    import cupy

    release = (
        None if IS_EMULATED else _output("nvidia-smi", "--id=0", "--query-gpu=driver_version", "--format=noheader,csv")
    )
    return {
        **_FORMAT,
        "date": datetime.datetime.now(datetime.UTC).date().isoformat(),
        "emulated": IS_EMULATED,
        "quick": quick,
        "card": environment.gpu(0) | {"multiprocessors": backend.device.attributes["MultiProcessorCount"]},
        "driver": {"release": release, "cuda": cupy.cuda.runtime.driverGetVersion()},
        "cpu": environment.cpu(),
        "versions": environment.versions() | {"cuda runtime": cupy.cuda.runtime.runtimeGetVersion()},
        "commit": commit or _output("git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"),
        "source": _digest(),
    }


def _output(*command: str) -> str | None:
    if shutil.which(command[0]) is None:
        return None
    finished = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=30)
    return None if finished.returncode else finished.stdout.strip()


def _digest() -> str:
    """Of the package's source, which tells two states of a working tree apart."""
    files = sorted(file for file in (ROOT / "cbbgpu").rglob("*") if file.suffix in (".py", ".cu", ".cuh"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]
