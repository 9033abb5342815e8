"""Calls the closure of `fit`, and sees to it that each parameter that it uses has its whole gradient in `.grad`."""

import warnings
from collections.abc import Callable, Iterator
from itertools import compress
from typing import Any

import torch

from .._backends import backend_of
from .._backends.base import with_aux
from .._objective import detached
from .._types import Array

_CUT_OFF = "None of the inputs have requires_grad"  # torch's warning from a reentrant checkpoint that joins no graph
_COMPILED = "CompiledFunctionBackward"  # torch.compile's node


def give_shapes(tensors: list[Array], closure: Callable[[], Any]) -> None:
    """A lazy module, such as `nn.LazyLinear`, makes its parameters at its first call."""
    old = [tensor.grad for tensor in tensors]
    for tensor in tensors:
        tensor.grad = None if tensor.grad is None else tensor.grad.clone()
    with torch.enable_grad():
        closure()
    for tensor, gradient in zip(tensors, old, strict=True):
        tensor.grad = gradient


class _NoGradient(ValueError):
    """The closure has left none, and its loss has no graph to give one."""


class Gradients:
    def __init__(self, tensors: list[Array], closure: Callable[[], Any], has_aux: bool, is_spread: bool) -> None:
        self._tensors = tensors
        self._closure = closure
        self._has_aux = has_aux
        self._old = {tensor: tensor.grad for tensor in tensors}  # of each tensor whose `.grad` a backward pass fills
        self._is_first_call = True
        self._is_filled_in_place = False  # the closure writes into the `.grad` that the caller made
        # The hooks of DDP and FSDP2 need a plain backward pass.
        self._backward_options: dict[str, Any] | None = {} if is_spread else None

    def compute(self) -> tuple[Any, Any]:
        """Returns the loss and the extras, detached."""
        if not self._is_first_call:
            return self._compute(is_cut_off=False)
        self._is_first_call = False
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", _CUT_OFF)
                return self._compute(is_cut_off=False)
        except UserWarning as warning:
            if not str(warning).startswith(_CUT_OFF):
                raise
        except (AttributeError, TypeError, _NoGradient) as error:
            misses_a_grad = isinstance(error, _NoGradient) or "NoneType" in str(error)
            if not (misses_a_grad and (computed := self._compute_in_place())):
                raise
            return computed
        return self._compute(is_cut_off=True)  # which does no harm if that block is frozen

    def restore(self) -> None:
        for tensor, gradient in self._old.items():
            tensor.grad = gradient

    def _compute(self, is_cut_off: bool) -> tuple[Any, Any]:
        for tensor in () if self._is_filled_in_place else self._old:
            tensor.grad = None
        with torch.enable_grad():
            loss, aux = with_aux(self._closure()) if self._has_aux else (self._closure(), None)
        must_differentiate = self._has_none()
        if must_differentiate:
            self._differentiate(loss)
        if is_cut_off and any(tensor.grad is None for tensor in self._tensors):
            raise ValueError(
                "torch gives no gradient to a block under a reentrant checkpoint if none of its inputs requires grad. "
                "Pass use_reentrant=False to checkpoint, or call requires_grad_() on the block's input."
            )
        if must_differentiate and self._has_none() and torch.as_tensor(loss).isfinite():
            raise _NoGradient(
                "the loss does not depend on the parameters: compute it from them with no detach or no_grad"
            )
        return detached(loss), detached(aux)

    def _compute_in_place(self) -> tuple[Any, Any] | None:
        """For a closure that may write into the `.grad` that the caller made. None if it does not.

        They are first filled with NaN, since a write through NumPy shows in nothing but the values.
        """
        self.restore()
        given = [gradient for gradient in self._old.values() if gradient is not None and not gradient.is_sparse]
        if not given:
            return None
        values = [gradient.clone() for gradient in given]
        for gradient in given:
            gradient.detach().fill_(torch.nan)
        self._is_filled_in_place = True
        try:
            computed = self._compute(is_cut_off=False)
        finally:
            untouched = [bool(gradient.isnan().all()) for gradient in given]
            for gradient, old in compress(zip(given, values, strict=True), untouched):
                gradient.detach().copy_(old)
        return None if all(untouched) else computed

    def _has_none(self) -> bool:
        return all(tensor.grad is None for tensor in self._tensors)

    def _differentiate(self, loss: Any) -> None:
        if not isinstance(loss, torch.Tensor | float) or torch.as_tensor(loss).numel() != 1:
            raise TypeError(f"closure must return the loss, as a scalar tensor; got {getattr(loss, 'shape', loss)!r}")
        if isinstance(loss, torch.Tensor) and loss.requires_grad:
            if self._backward_options is None:
                self._backward_options = self._choose_backward(loss)
            with backend_of(loss).own_arithmetic():
                loss.backward(**self._backward_options)

    def _choose_backward(self, loss: Array) -> dict[str, Any]:
        """A pass that is limited to our tensors does less work, and leaves the `.grad` of others alone.

        But it skips each node that does not lead to one of them, and a node written in Python, such as a reentrant
        checkpoint, may use parameters that the graph does not show.
        """
        nodes = list(_nodes(loss))
        in_python = {node.name() for node in nodes if isinstance(node, torch.autograd.function.BackwardCFunction)}
        if in_python <= {_COMPILED}:
            return {"inputs": self._tensors}
        for leaf in (node.variable for node in nodes if node.name().endswith("AccumulateGrad")):
            self._old.setdefault(leaf, leaf.grad)
            leaf.grad = None
        # The whole graph may have parts that were built before the solve. Compiled code refuses to be retained.
        return {"retain_graph": _COMPILED not in in_python}


def _nodes(loss: Array) -> Iterator[Any]:
    seen = set()
    waiting = [loss.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
            yield node
