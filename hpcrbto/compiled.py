"""Loops compiled by numba. Importing this takes half a second, so do it only where a job needs them."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache

_CACHE_FAULTS = (OSError, EOFError, pickle.UnpicklingError)


class _OptionalCache(FunctionCache):
    """A full quota, or a file that a crash cut short, costs a compilation. With numba's own cache it ends the run."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except _CACHE_FAULTS:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, code: Any) -> None:
        with suppress(*_CACHE_FAULTS):
            super().save_overload(signature, code)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Once, into numba's cache. Division follows NumPy, and raises nothing."""
    dispatcher = numba.njit(error_model="numpy", **options)(function)
    with suppress(RuntimeError):  # no folder for the cache can be written
        dispatcher._cache = _OptionalCache(function)  # as `cache=True` does; numba has no hook for another class
    return dispatcher


def vectorised(function: Callable[..., Any]) -> Any:
    """As `compiled`, but sums may be regrouped. NaN and infinity keep their meaning."""
    return compiled(function, fastmath={"reassoc", "contract"})
