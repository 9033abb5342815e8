"""A closure over torch parameters, as an objective that fills its gradient in place."""

from collections.abc import Callable
from typing import Any

from torch.nn.parameter import is_lazy

from .._nests.depth import require_shallow
from .._nests.layout import Leaves
from .torch_distributed import sharded_modules, spread_of
from .torch_gradients import Gradients, give_shapes
from .torch_parameters import Parameters, tensors_in


class Model:
    def __init__(self, parameters: Any, closure: Callable[[], Any], has_aux: bool, replicas: Any) -> None:
        self._sharded_modules = sharded_modules(parameters)
        self._reshard()
        require_shallow(parameters=parameters)
        tensors = list(tensors_in(parameters))
        if any(map(is_lazy, tensors)):
            give_shapes(tensors, closure)
        self.parameters = Parameters(tensors)
        self.spread = spread_of(parameters, self.parameters.tensors, replicas)
        self.gradients = Gradients(self.parameters.tensors, closure, has_aux, self.spread.comm is not None)
        self._has_aux = has_aux

    def move_to(self, x: Leaves) -> None:
        self._reshard()
        self.parameters.move_to(x)

    def at_each_point(self, callback: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """A callback may use the model, and must find it at the accepted point."""

        def at_point(state: Any) -> None:
            self.move_to(state.x)
            callback(state)

        return at_point

    def evaluate(self, x: Leaves, out: Leaves) -> Any:
        self.move_to(x)
        loss, aux = self.gradients.compute()
        self.parameters.compare_with(x, scratch=out)
        self.parameters.gather_gradients(out)
        if self.spread.shards > 1:  # FSDP2 averages the gradients, and the solver adds up the ranks' shares of f
            loss = (loss.double() if hasattr(loss, "double") else loss) / self.spread.shards
        return (loss, aux) if self._has_aux else loss

    def _reshard(self) -> None:
        for module in self._sharded_modules:
            module.reshard()
