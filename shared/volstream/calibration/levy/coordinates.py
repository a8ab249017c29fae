"""The space in which a model's parameters are searched: the logs of those that are positive, inside a box."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from volstream.arrays import BoolArray, FloatArray
from volstream.models.levy.fourier_model import FourierModel

Model = TypeVar("Model", bound=FourierModel)


class Axis(NamedTuple):
    low: float
    high: float
    stride: float = 1.0  # the longest step, in the log if the axis is one
    is_log: bool = True


@dataclass(frozen=True, eq=False)
class Coordinates(Generic[Model]):
    """The axes are in the order of the model's `cumulant_gradient`."""

    axes: Sequence[Axis]
    build: Callable[..., Model]  # from one value for each axis

    @cached_property
    def _is_log(self) -> BoolArray:
        return np.array([axis.is_log for axis in self.axes])

    @cached_property
    def lower(self) -> FloatArray:
        return self.point_of([axis.low for axis in self.axes])

    @cached_property
    def upper(self) -> FloatArray:
        return self.point_of([axis.high for axis in self.axes])

    @cached_property
    def scale(self) -> FloatArray:
        return np.array([axis.stride for axis in self.axes])

    def point_of(self, values: Sequence[float]) -> FloatArray:
        """The nearest point inside the box."""
        inside = np.array(
            [min(max(value, axis.low), axis.high) for value, axis in zip(values, self.axes, strict=True)]
        )
        return np.log(inside, out=inside, where=self._is_log)

    def model_at(self, point: FloatArray) -> Model:
        return self.build(*np.where(self._is_log, np.exp(point), point).tolist())

    def slopes_at(self, point: FloatArray) -> FloatArray:
        """Of each parameter in its coordinate."""
        return np.where(self._is_log, np.exp(point), 1.0)


def values_of(model: FourierModel) -> list[float]:
    return [getattr(model, field.name) for field in fields(model)]
