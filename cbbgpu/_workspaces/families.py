"""The workspace of each family of methods."""

from .._solver.methods import LBFGS, AnyMethod
from .._solver.methods.bb import GradientMethod
from .._solver.methods.cg import ConjugateMethod
from .conjugate import ConjugateWorkspace
from .gradient import GradientWorkspace
from .pairs import PairWorkspace
from .workspace import Workspace

_WORKSPACES: dict[type[AnyMethod], type[Workspace]] = {
    GradientMethod: GradientWorkspace,
    LBFGS: PairWorkspace,
    ConjugateMethod: ConjugateWorkspace,
}


def workspace_for(method: AnyMethod) -> type[Workspace]:
    return next(workspace for family, workspace in _WORKSPACES.items() if isinstance(method, family))
