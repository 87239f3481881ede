"""Symmetric positive definite systems on a fixed pattern, whichever library solves them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Self

from hpcrbto.arrays import Array


class NotPositiveDefinite(ArithmeticError):
    """The matrix has a pivot that is not positive, or not finite. Raised on every rank of the team."""


@dataclass(frozen=True)
class Settings:
    """The job's `[parallel]` keys."""

    solver: Literal["auto", "direct", "iterative"] = "auto"
    petsc_options: Mapping[str, object] = field(default_factory=dict)


class Solver(ABC):
    """Every call is collective over the team. It keeps its ordering and symbolic factorisation until it is closed."""

    name: str
    size: int

    @abstractmethod
    def factorise(self, values: Array) -> None:
        """From this rank's values, one for each entry of the pattern. After a failure it may be called again."""

    def solve(self, right: Array) -> Array:
        """For (size,) or (size, k), the same on every rank; so is the solution."""
        if not right.size:
            return right.astype(float)
        return self._solve(right.reshape(self.size, -1)).reshape(right.shape)

    @abstractmethod
    def _solve(self, right: Array) -> Array: ...

    def close(self) -> None:
        return None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *details: object) -> None:
        if error is None:  # closing is collective, and an exception may have reached this rank alone
            self.close()
