"""Caches for designs, which can be large: one that has been replaced must not stay in memory."""

from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary, ref

F = TypeVar("F", bound=Callable[..., Any])

# Besides those in use. A write whose design outlasted its timeout finds it here when repeated.
RECENT = 4


def shared(make: F) -> F:
    """Equal arguments give the same result, for as long as anything uses it or it is recent."""
    in_use: WeakValueDictionary[tuple[Hashable, ...], Any] = WeakValueDictionary()

    @lru_cache(maxsize=RECENT)
    @wraps(make)
    def get(*arguments: Hashable) -> Any:
        if (made := in_use.get(arguments)) is None:
            made = in_use[arguments] = make(*arguments)
        return made

    return cast(F, get)


def cached_while_alive(kind: type) -> Callable[[F], F]:
    """Keeps each result until one of its arguments of that kind is freed.

    The result must not refer to those arguments.
    """

    def decorate(work_out: F) -> F:
        results: dict[tuple[Hashable, ...], Any] = {}

        def store(arguments: tuple[Hashable, ...]) -> Any:
            def forget(_: object) -> None:
                results.pop(key, None)

            result = work_out(*arguments)
            key = tuple(ref(a, forget) if isinstance(a, kind) else a for a in arguments)
            return results.setdefault(key, result)

        @wraps(work_out)
        def get(*arguments: Hashable) -> Any:
            key = tuple(ref(a) if isinstance(a, kind) else a for a in arguments)
            return results[key] if key in results else store(arguments)

        return cast(F, get)

    return decorate
