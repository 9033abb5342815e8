"""Seeded families of problems that decide the stopping rules. README.md says how to run them."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "support"))  # the tests' own families, which they import from there
