"""Limit states that are expressions, and the model that has nothing else."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from hpcrbto.arrays import Array, IntArray, Samples
from hpcrbto.job.expression import Expression, Values
from hpcrbto.job.schema import Job
from hpcrbto.job.uncertainty import LimitStateTable
from hpcrbto.models.protocol import Analysis, Design, Model
from hpcrbto.models.variables import random_vector
from hpcrbto.modes import Modes
from hpcrbto.parallel.pool import Ranks

Terms = tuple[tuple[float, Expression], ...]
_SECONDS_PER_STEP = 2e-9


def sample_count(samples: Samples) -> int:
    """A job with no random variable has one sample."""
    return len(next(iter(samples.values()))) if samples else 1


@dataclass(frozen=True)
class ExpressionState:
    """One column. `values` hold the samples and the named design variables; results broadcast to (samples,)."""

    response_terms: Terms
    capacity_terms: Terms

    @classmethod
    def of(cls, table: LimitStateTable, cheap: Callable[[Expression], bool] = lambda term: True) -> "ExpressionState":
        """The capacity of an `expression` is its added terms, as in R - S, where those are `cheap`."""
        if table.expression is not None:
            terms = table.expression.terms()
        else:
            assert table.response is not None and table.limit is not None
            terms = ((1.0, table.limit), (-1.0, table.response))
        return cls(
            tuple((-sign, term) for sign, term in terms if sign < 0 or not cheap(term)),
            tuple((sign, term) for sign, term in terms if sign > 0 and cheap(term)),
        )

    @property
    def response_names(self) -> frozenset[str]:
        return frozenset().union(*(term.names for _, term in self.response_terms))

    @property
    def steps(self) -> int:
        return sum(len(term.steps) for _, term in self.response_terms + self.capacity_terms)

    def respond(self, values: Values) -> Array:
        return _total(self.response_terms, values)

    def capacity(self, values: Values) -> Array:
        return _total(self.capacity_terms, values)

    def gradient(self, values: Values) -> dict[str, Array]:
        """Of the margin, by each name that it uses."""
        total: dict[str, Array] = {}
        for side, terms in ((1.0, self.capacity_terms), (-1.0, self.response_terms)):
            for sign, term in terms:
                for name, slope in term.gradient(values).items():
                    total[name] = total.get(name, 0.0) + side * sign * slope
        return total


def _total(terms: Terms, values: Values) -> Array:
    total: Array | None = None
    with np.errstate(invalid="ignore", over="ignore"):
        for sign, term in terms:
            value = term(values) if sign == 1 else sign * term(values)
            total = value if total is None else total + value
    return np.zeros(()) if total is None else total


class FormulaAnalysis(Analysis):
    def __init__(self, states: Mapping[str, ExpressionState], named: Mapping[str, float]) -> None:
        self.modes = Modes.one_each(tuple(states))
        self._states, self._named = tuple(states.values()), named
        self.response_variables = frozenset().union(*(state.response_names for state in self._states)) - set(named)
        self.cost = 1e-8 + _SECONDS_PER_STEP * sum(state.steps for state in self._states)

    def respond(self, samples: Samples) -> Array:
        return self._columns(ExpressionState.respond, {**self._named, **samples}, sample_count(samples))

    def capacity(self, samples: Samples) -> Array:
        return self._columns(ExpressionState.capacity, {**self._named, **samples}, sample_count(samples))

    def margins(self, samples: Samples) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            return super().margins(samples)

    def sample_gradient(self, samples: Samples, columns: IntArray) -> Samples | None:
        gradients = {name: np.zeros(len(columns)) for name in samples}
        for column in np.unique(columns):
            rows = np.flatnonzero(columns == column)
            values = {**self._named, **{name: drawn[rows] for name, drawn in samples.items()}}
            for name, slope in self._states[column].gradient(values).items():
                if name in gradients:
                    gradients[name][rows] = slope
        return gradients

    def _columns(self, side: Callable[[ExpressionState, Values], Array], values: Values, count: int) -> Array:
        columns = np.empty((count, len(self._states)), order="F")
        for column, state in enumerate(self._states):
            columns[:, column] = side(state, values)
        return columns


class FormulaModel(Model):
    def __init__(self, job: Job) -> None:
        self._job = job
        self.limit_states = tuple(job.limit_state)
        self._states = {name: ExpressionState.of(table, self._is_cheap) for name, table in job.limit_state.items()}

    def at(self, design: Design) -> Analysis:
        return FormulaAnalysis(self._states, design.named)

    def objective(self, design: Design) -> tuple[float, Array]:
        """With any random variable in it at its mean."""
        objective = self._job.optimize.objective if self._job.optimize else None
        if objective is None:
            return float("nan"), np.zeros(0)
        values: Values = design.named
        if not objective.names <= set(design.named):
            values = self._values(random_vector(self._job, self, design.named).means(), design)
        return float(objective(values).ravel()[0]), np.zeros(0)

    def _is_cheap(self, term: Expression) -> bool:
        return True

    def _values(self, samples: Samples, design: Design) -> Values:
        return {**design.named, **samples}


def build(job: Job, ranks: Ranks) -> Model:
    return FormulaModel(job)
