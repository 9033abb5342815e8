"""The `cbbgpu` command."""

import io
import sys
from collections.abc import Sequence

from .._bench.environment import report
from .._text import printable
from .._version import __version__
from . import bench, solve
from .parsing import Parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(prog="cbbgpu", description="Large-scale smooth minimisation on NumPy or CuPy.")
    parser.add_argument("--version", action="version", version=f"cbbgpu {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("info", help="show versions, backends and devices").set_defaults(run=lambda _: print(report()))
    solve.describe(commands.add_parser("solve", help="solve a built-in problem"))
    bench.describe(commands.add_parser("bench", help="time the CPU against the GPU"))
    options = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a device's name need not fit the terminal's encoding
    try:
        options.run(options)
    except (ValueError, TypeError, RuntimeError, MemoryError, ImportError, OSError) as error:
        print(f"cbbgpu: {printable(' '.join(str(error).split()))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("cbbgpu: interrupted", file=sys.stderr)
        return 130
    return 0
