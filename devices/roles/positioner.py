"""ophyd's positioner interface, without taking attribute names that a driver may use for its own ends."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from ophyd import PositionerBase
from ophyd.ophydobj import OphydObject

T = TypeVar("T")


class yielding_property(Generic[T]):
    """A property that gives way to an instance's own attribute of the same name."""

    def __init__(self, read: Callable[[Any], T]) -> None:
        self._read, self.__doc__ = read, read.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> T:
        return self if instance is None else self._read(instance)  # type: ignore[return-value]


class StatelessPositioner(PositionerBase):
    """PositionerBase would overwrite a driver's `_position`, `_moving` and `_timeout`."""

    timeout: Any = None  # no move is held to it
    low_limit = yielding_property(lambda self: self.limits[0])
    high_limit = yielding_property(lambda self: self.limits[1])

    def __init__(self, **kwargs: Any) -> None:
        super(PositionerBase, self).__init__(**kwargs)

    def _repr_info(self) -> Any:
        return OphydObject._repr_info(self)
