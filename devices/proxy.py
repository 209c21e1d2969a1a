"""An object that stands in for an ophyd device, and changes only some of its methods."""

from typing import Any


class Proxy:
    """It equals its device, so a RunEngine takes the two for one."""

    def __init__(self, wrapped: Any) -> None:
        self.__wrapped__ = wrapped

    def __getattr__(self, name: str) -> Any:
        if name == "__wrapped__":  # while it is copied
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Bluesky finds a device's abilities with isinstance."""
        return self.__wrapped__.__class__  # type: ignore[no-any-return]

    def __eq__(self, other: object) -> bool:
        return bool(self.__wrapped__ == other)

    def __hash__(self) -> int:
        return hash(self.__wrapped__)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    @property
    def name(self) -> str:
        return str(self.__wrapped__.name)

    def read(self) -> Any:
        return self.__wrapped__.read()

    def describe(self) -> Any:
        return self.__wrapped__.describe()
