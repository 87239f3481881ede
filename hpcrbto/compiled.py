"""Loops compiled by numba. Importing this takes half a second, so do it only where a job needs them."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Once, into numba's cache. Division follows NumPy, and raises nothing."""
    try:
        return numba.njit(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # no folder for the cache can be written
        return numba.njit(error_model="numpy", **options)(function)


def vectorised(function: Callable[..., Any]) -> Any:
    """As `compiled`, but sums may be regrouped. NaN and infinity keep their meaning."""
    return compiled(function, fastmath={"reassoc", "contract"})
