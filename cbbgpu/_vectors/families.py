"""The workspace of each family of methods."""

from .gradient import GradientWorkspace
from .workspace import Workspace

WORKSPACES: dict[str, type[Workspace]] = {"gradient": GradientWorkspace}
