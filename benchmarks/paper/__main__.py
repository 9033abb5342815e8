"""Rebuilds the paper's tables and figures, and prints the paper's numbers beside ours."""

from ..support import common
from . import cycles, iterations, profiles, transition

ITEMS = {
    "table1": transition.table1,
    "figure1": transition.figure1,
    "theorem": cycles.theorem,
    "table2": cycles.table2,
    "table3": iterations.table3,
    "figure2": profiles.figure2_and_table4,
    "table5": profiles.table5,
}

parser = common.parser(__doc__)
parser.add_argument("items", nargs="*", metavar="ITEM", help=f"{', '.join(ITEMS)}; all by default. figure2 has table 4")
common.add_output(parser)
options = parser.parse_args()
if unknown := set(options.items) - set(ITEMS):
    parser.error(f"unknown items: {', '.join(sorted(unknown))}")
common.print_machine()
for item in options.items or ITEMS:
    ITEMS[item](options)
