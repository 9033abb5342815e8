"""The workspace of each family of methods."""

from .conjugate import ConjugateWorkspace
from .gradient import GradientWorkspace
from .pairs import PairWorkspace
from .probed import ProbedWorkspace

WORKSPACES: dict[str, type[ProbedWorkspace]] = {
    "gradient": GradientWorkspace,
    "pairs": PairWorkspace,
    "conjugate": ConjugateWorkspace,
}
