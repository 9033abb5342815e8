"""Checks and measures the GPU path on this machine's first card, and writes FOLDER/card.json after each part.

It exits with 1 if an answer is wrong, if a part crashes or is cut off, or if CuPy cannot start.
"""

import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from cbbgpu._backends import BackendUnavailable

from ..support import common
from . import processes, record
from .part import IS_EMULATED, SECONDS, Setting

_SLOWER_IF_EMULATED = 20


def run_part(name: str, setting: Setting) -> dict[str, Any]:
    """In a process of its own, which writes each finding as it goes."""
    started = time.perf_counter()
    with tempfile.NamedTemporaryFile("w+") as log:
        command = [sys.executable, "-m", f"{__package__}.part", name, log.name, json.dumps(setting)]
        code = processes.wait(processes.start(command, is_a_group=True), setting.seconds)
        findings = processes.read_lines(Path(log.name))
    if code is None:
        outcome = "cut off"
    elif code:
        outcome = "crashed"
    else:
        outcome = "wrong" if any(finding.get("right") is False for finding in findings) else "passed"
    seconds = {} if IS_EMULATED else {"seconds": round(time.perf_counter() - started, 1)}
    return {"outcome": outcome, **seconds, "findings": findings}


def main() -> int:
    parser = common.parser(__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--parts", nargs="+", choices=SECONDS, default=list(SECONDS), help="default: all")
    parser.add_argument("--patience", type=float, default=1.0, help="multiplies the time limits, for a slower machine")
    parser.add_argument("--commit", help="its name for the record, where the checkout has no .git")
    options = parser.parse_args()
    if not 0 < options.patience <= 100:
        parser.error("--patience must be above 0 and at most 100")
    path = options.folder / "card.json"
    try:
        card = record.begin(path, options.quick, options.commit)
    except (BackendUnavailable, OSError, ValueError) as error:
        sys.exit(f"benchmarks.card: {error}")

    names = [name for name in SECONDS if name in options.parts]
    spare = 0.0  # a part inherits the time that those before it did not need
    for name in names:
        print(f"\n== {name}", flush=True)
        seconds = spare + SECONDS[name] * options.patience * (_SLOWER_IF_EMULATED if IS_EMULATED else 1)
        started = time.perf_counter()
        card["parts"][name] = run_part(name, Setting(str(options.folder.resolve()), options.quick, seconds))
        spare = max(0.0, seconds - (time.perf_counter() - started))
        record.save(card, path)
    outcomes = {name: card["parts"][name]["outcome"] for name in names}
    common.print_table(f"{card['card']['name']}: {path}", ("part", "outcome"), outcomes.items())
    return int(set(outcomes.values()) != {"passed"})


if __name__ == "__main__":
    sys.exit(main())
