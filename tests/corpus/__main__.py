"""Runs the corpus, and prints each family's outcomes. It exits with 1 if any was lost against an earlier record."""

import json
import re
import sys
from functools import partial
from pathlib import Path

from benchmarks.support import common
from benchmarks.support.baseline import checked_out
from benchmarks.support.processes import in_parallel

from .case import Outcome
from .families import FAMILIES
from .record import cost_ratio, losses, solve_family, summary


def compared(endings, earlier):
    lost, ratio = losses(endings, earlier), cost_ratio(endings, earlier)
    return " ".join(map(str, lost)), "" if ratio is None else f"{ratio:.2f}"


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--only", default="", metavar="PATTERN", help="the families whose names match")
    parser.add_argument("--first-seed", type=int, default=0, help="other problems of the same kinds")
    parser.add_argument("--commit", help="solve with the package as it was then")
    parser.add_argument("--save", type=Path, metavar="FILE", help="write the record")
    parser.add_argument("--against", type=Path, metavar="FILE", help="compare with a saved record")
    options = parser.parse_args()
    names = [name for name in FAMILIES if re.search(options.only, name)]
    if not names:
        parser.error(f"no family's name matches {options.only!r}")
    earlier = json.loads(options.against.read_text()) if options.against else None
    if earlier and earlier["first_seed"] != options.first_seed:
        parser.error(f"{options.against} was made with --first-seed {earlier['first_seed']}")

    solve = partial(solve_family, first_seed=options.first_seed, most=1 if options.quick else sys.maxsize)
    parts = [(name, dtype) for name in names for dtype in FAMILIES[name].dtypes]
    with checked_out(options.commit, "cbbgpu"):
        record = {title: endings for part in in_parallel(solve, parts) for title, endings in part.items()}
    if options.save:
        options.save.write_text(json.dumps({"first_seed": options.first_seed, "endings": record}))

    headings = ["family, solver, dtype", *Outcome, "evaluations"]
    rows = [[title, *summary(endings)] for title, endings in record.items()]
    if earlier:
        headings += ["lost, by place", "evaluations over the record's"]
        rows = [[*row, *compared(record[row[0]], earlier["endings"].get(row[0], []))] for row in rows]
    common.print_table("Outcomes, and the geometric mean of the evaluations", headings, rows)
    return bool(earlier) and any(row[-2] for row in rows)


if __name__ == "__main__":
    sys.exit(main())
