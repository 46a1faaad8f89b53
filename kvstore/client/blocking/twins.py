"""Makes a blocking method from its twin in the asyncio client, so that the two cannot differ."""

from collections.abc import Callable, Coroutine
from inspect import signature
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


class Run(Protocol):
    def __call__(self, work: Coroutine[Any, Any, T], /) -> T: ...


def blocking(
    twin: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[Any, P], T]:
    """For a class that keeps the twin's object in `_inner`, and runs its calls with `_run`."""

    def method(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        result: T = self._run(twin(self._inner, *args, **kwargs))
        return result

    return _named_like(twin, method)


def bundled(
    twin: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[Any, P], T]:
    """For the client's calls that travel in bundles, which form only on the loop thread."""

    def method(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        result: T
        if self._session.is_crowded:
            result = self._thread.run(twin(self._on_loop, *args, **kwargs))
        else:
            result = self._run(twin(self._inner, *args, **kwargs))
        return result

    return _named_like(twin, method)


def plain(twin: Callable[Concatenate[Any, P], T]) -> Callable[Concatenate[Any, P], T]:
    """Likewise for a twin that does not wait."""

    def method(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return twin(self._inner, *args, **kwargs)

    return _named_like(twin, method)


def _named_like(twin: Callable[..., Any], method: F) -> F:
    # Not `functools.wraps`: mocks would follow `__wrapped__`, and take the method for async.
    method.__name__, method.__qualname__ = twin.__name__, twin.__qualname__
    method.__doc__, vars(method)["__signature__"] = twin.__doc__, signature(twin)
    return method
