"""Operators that know their shape at once, and build the rest only when it is asked for."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from linear_operator import LinearOperator

_FORWARDED = (
    *("_matmul", "_transpose_nonbatch", "_diagonal", "_getitem", "_get_indices", "_cholesky"),
    *("_expand_batch", "_permute_batch", "_unsqueeze_batch", "representation", "representation_tree"),
    *("matmul", "solve", "inv_quad", "inv_quad_logdet", "root_decomposition", "root_inv_decomposition"),
    *("to_dense", "repeat", "clone", "detach", "to", "type", "cpu", "cuda", "zero_mean_mvn_samples"),
)


def _forward(name: str) -> Callable[..., Any]:
    def method(self: "Deferring", *args: Any, **kwargs: Any) -> Any:
        return getattr(self.built(), name)(*args, **kwargs)

    method.__name__ = name
    return method


class Deferring:
    """A mixin that hands every operation of a ``LinearOperator`` to the operator that `_build` returns."""

    _built: LinearOperator | None = None
    # Set on construction, so that what is built later has gradients if the operator was made with them.
    _is_grad_enabled: bool

    @abstractmethod
    def _build(self) -> LinearOperator: ...

    def built(self) -> LinearOperator:
        """The operator that this one stands for."""
        if self._built is None:
            with torch.set_grad_enabled(self._is_grad_enabled):
                self._built = self._build()
        return self._built


for _name in _FORWARDED:
    setattr(Deferring, _name, _forward(_name))
