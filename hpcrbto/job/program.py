"""An expression as a straight list of array operations, with repeated parts shared and constants folded."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

MAX_STEPS = 100_000
MAX_EXPONENT = 1000.0


class ExpressionError(ValueError):
    """Says what is wrong with an expression; the caller adds where it stands."""


class Step(NamedTuple):
    operation: str  # "number", "name", or a key of OPERATIONS or COMPARISONS
    operands: tuple[int, ...] = ()  # earlier steps
    value: Any = None  # the number or the name


class Operation(NamedTuple):
    apply: Callable[..., Any]
    partials: Callable[..., tuple[Any, ...]] | None = None  # of the result, then the operands; None where flat


def _truth(condition: Any) -> Any:
    return np.multiply(condition, 1.0)


def _power_partials(result: Any, base: Any, exponent: Any) -> tuple[Any, Any]:
    return exponent * np.power(base, exponent - 1), np.where(base > 0, result * np.log(np.abs(base)), 0.0)


OPERATIONS = {
    "+": Operation(np.add, lambda r, a, b: (1.0, 1.0)),
    "-": Operation(np.subtract, lambda r, a, b: (1.0, -1.0)),
    "*": Operation(np.multiply, lambda r, a, b: (b, a)),
    "/": Operation(np.divide, lambda r, a, b: (np.divide(1.0, b), np.divide(-r, b))),
    "^": Operation(np.power, _power_partials),
    "negate": Operation(np.negative, lambda r, a: (-1.0,)),
    "square": Operation(np.square, lambda r, a: (2 * a,)),
    "sqrt": Operation(np.sqrt, lambda r, a: (np.divide(0.5, r),)),
    "exp": Operation(np.exp, lambda r, a: (r,)),
    "log": Operation(np.log, lambda r, a: (np.divide(1.0, a),)),
    "sin": Operation(np.sin, lambda r, a: (np.cos(a),)),
    "cos": Operation(np.cos, lambda r, a: (-np.sin(a),)),
    "tan": Operation(np.tan, lambda r, a: (1 + r * r,)),
    "atan": Operation(np.arctan, lambda r, a: (1 / (1 + a * a),)),
    "abs": Operation(np.abs, lambda r, a: (np.sign(a),)),
    "min": Operation(np.minimum, lambda r, a, b: (_truth(a <= b), _truth(a > b))),
    "max": Operation(np.maximum, lambda r, a, b: (_truth(a >= b), _truth(a < b))),
    "where": Operation(
        lambda c, a, b: np.where(c != 0, a, b), lambda r, c, a, b: (0.0, _truth(c != 0), _truth(c == 0))
    ),
    "and": Operation(lambda a, b: _truth(np.logical_and(a, b))),
    "or": Operation(lambda a, b: _truth(np.logical_or(a, b))),
    "not": Operation(lambda a: _truth(np.logical_not(a))),
}

# Each takes left less right, and the round-off to forgive.
COMPARISONS: dict[str, Callable[[Any, float], Any]] = {
    "<": lambda excess, slack: excess < -slack,
    "<=": lambda excess, slack: excess <= slack,
    ">": lambda excess, slack: excess > slack,
    ">=": lambda excess, slack: excess >= -slack,
    "==": lambda excess, slack: np.abs(excess) <= slack,
    "!=": lambda excess, slack: np.abs(excess) > slack,
}


def perform(operation: str, operands: list[Any], tolerance: float = 0.0) -> Any:
    if operation in COMPARISONS:
        return _truth(COMPARISONS[operation](operands[0] - operands[1], tolerance))
    return OPERATIONS[operation].apply(*operands)


class Builder:
    """Collects steps. Each method returns the position of the step that holds its result."""

    def __init__(self) -> None:
        self._steps: list[Step] = []
        self._positions: dict[Step, int] = {}

    def number(self, value: float) -> int:
        return self._add(Step("number", (), float(value)))

    def name(self, name: str) -> int:
        return self._add(Step("name", (), name))

    def operation(self, operation: str, *operands: int) -> int:
        known = [self._steps[operand] for operand in operands]
        if operation == "^" and known[1].operation == "number":
            if abs(known[1].value) > MAX_EXPONENT:
                raise ExpressionError(f"the exponent {known[1].value:g} is beyond the limit of {MAX_EXPONENT:g}")
            if known[1].value in (2, 3, 4, 5, 6, 8):
                return self._whole_power(operands[0], int(known[1].value))
        if all(step.operation == "number" for step in known):
            with np.errstate(all="ignore"):
                value = float(perform(operation, [np.float64(step.value) for step in known]))
            if np.isinf(value) and operation in ("^", "square", "exp", "*"):
                raise ExpressionError("a constant in it is beyond the largest number, 1.8e308")
            return self.number(value)
        return self._add(Step(operation, operands))

    def include(self, steps: tuple[Step, ...]) -> int:
        moved: list[int] = []
        for step in steps:
            moved.append(self._add(step._replace(operands=tuple(moved[operand] for operand in step.operands))))
        return moved[-1]

    def finish(self, result: int) -> tuple[Step, ...]:
        return needed_for(tuple(self._steps), result)

    def _whole_power(self, base: int, exponent: int) -> int:
        """By products, which are many times as fast as a general power."""
        if exponent == 1:
            return base
        even = self.operation("square", self._whole_power(base, exponent // 2))
        return self.operation("*", even, base) if exponent % 2 else even

    def _add(self, step: Step) -> int:
        if step not in self._positions:
            if len(self._steps) == MAX_STEPS:
                raise ExpressionError(f"with its definitions it has more than the limit of {MAX_STEPS:,} operations")
            self._positions[step] = len(self._steps)
            self._steps.append(step)
        return self._positions[step]


def needed_for(steps: tuple[Step, ...], result: int) -> tuple[Step, ...]:
    """The steps on which `result` depends, renumbered, with it last."""
    needed = {result}
    for position in range(result, -1, -1):
        if position in needed:
            needed.update(steps[position].operands)
    renumbered = {old: new for new, old in enumerate(sorted(needed))}
    return tuple(
        steps[old]._replace(operands=tuple(renumbered[operand] for operand in steps[old].operands))
        for old in renumbered
    )
