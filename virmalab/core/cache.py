"""A cache for the structures that are costly to build."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Built = TypeVar("Built")


class LRUCache:
    """Keeps the `capacity` values used last. Threads may share it: at worst, two build the same value."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._values: dict[Hashable, Any] = {}

    def get(self, key: Hashable, build: Callable[[], Built]) -> Built:
        cached = self._values.pop(key, None)
        value: Built = build() if cached is None else cached
        self._values[key] = value
        if len(self._values) > self.capacity:
            for oldest in list(self._values)[: -self.capacity]:
                self._values.pop(oldest, None)
        return value
