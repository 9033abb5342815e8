"""The workspace of each family of methods."""

from .conjugate import ConjugateWorkspace
from .gradient import GradientWorkspace
from .pairs import PairWorkspace
from .workspace import Workspace

WORKSPACES: dict[str, type[Workspace]] = {
    "gradient": GradientWorkspace,
    "pairs": PairWorkspace,
    "conjugate": ConjugateWorkspace,
}
