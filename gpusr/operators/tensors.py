"""An operator as a function of PyTorch's. This module is loaded only once a tensor has been passed."""

import math
import sys
from typing import Any, Protocol

import numpy as np
import torch

from ..runtime.arrays import Array
from .projector import Projector


class Linear(Protocol):
    """What is needed of an `Operator`."""

    _channels: int

    @property
    def _projector(self) -> Projector: ...

    def _side(self, adjoint: bool) -> tuple[tuple[int, ...], tuple[int, ...]]: ...

    def _on_planes(self, planes: Array, *, adjoint: bool) -> Array: ...


class Product(torch.autograd.Function):  # type: ignore[misc]
    """The derivative of a linear map is that map, and its gradient is its adjoint, so every order follows."""

    @staticmethod
    def forward(tensor: Any, operator: Linear, adjoint: bool) -> Any:
        shape, channels = operator._side(adjoint)
        result_shape, result_channels = operator._side(not adjoint)
        wanted = (*channels, *shape)
        if tuple(tensor.shape[-len(wanted) :]) != wanted or tensor.is_complex():
            raise ValueError(
                f"got a tensor of shape {tuple(tensor.shape)} and type {tensor.dtype}: "
                f"give real numbers whose last axes are {wanted}, with any batch axes and channels first"
            )
        batch = tensor.shape[: -len(wanted)]
        kind = tensor.dtype if tensor.is_floating_point() else torch.float32
        if not tensor.numel():
            return tensor.new_zeros((*batch, *result_channels, *result_shape), dtype=kind)
        array = _shared(
            tensor.detach().to(torch.float64 if kind == torch.float64 else torch.float32), operator
        )
        # Planes that are all treated alike go through the operator together.
        groups = array.reshape(math.prod(batch) if operator._channels else 1, -1, *shape)
        results = torch.stack(
            [torch.from_dlpack(_plain(operator._on_planes(each, adjoint=adjoint))) for each in groups]
        )
        return results.reshape(*batch, *result_channels, *result_shape).to(tensor.device, kind)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _, ctx.operator, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Any) -> tuple[Any, None, None]:
        return Product.apply(gradient, ctx.operator, not ctx.adjoint), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Any, *_: None) -> Any:
        return Product.apply(tangent, ctx.operator, ctx.adjoint)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[Any, ...], tensor: Any, operator: Linear, adjoint: bool
    ) -> tuple[Any, int]:
        return Product.apply(tensor.movedim(axes[0], 0), operator, adjoint), 0


def _shared(tensor: Any, operator: Linear) -> Array:
    """The tensor's own memory, if the back end can use it there.

    DLPack also orders the two libraries' streams.
    """
    if tensor.is_cuda and operator._projector.xp is not np:
        return sys.modules["cupy"].from_dlpack(tensor)
    return tensor.cpu().resolve_neg().numpy()


def _plain(array: Array) -> Array:
    """PyTorch takes neither negative strides nor memory that is read-only."""
    return np.require(array, requirements=["C", "W"]) if isinstance(array, np.ndarray) else array
