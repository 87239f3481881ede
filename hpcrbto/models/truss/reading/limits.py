"""Reads a job's limit states."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcrbto.arrays import Array, BoolArray
from hpcrbto.errors import InputError
from hpcrbto.geometry.selectors import select_elements, select_nodes
from hpcrbto.job.uncertainty import LimitStateTable
from hpcrbto.models.expression_state import ExpressionState
from hpcrbto.models.truss.profile import Profile
from hpcrbto.models.truss.reading.tables import AXES, Tables
from hpcrbto.models.truss.structure import Limit

_ROUND_BAR = 1 / (4 * np.pi)
_BOTH = (1.0, -1.0)


def limit_of(name: str, table: LimitStateTable, tables: Tables, cases: list[str], moving: BoolArray) -> Limit:
    """`moving` (nodes, dimension) marks the displacements that need not be 0. A relative limit is left as NaN."""
    whole = Limit(name, table.structural, np.zeros(1, int), Profile.uniform(1, None), selects=table.selects)
    if table.structural is None:
        if table.limit:
            tables.checked(table.limit, f"limit_state.{name}.limit", None)
        return replace(whole, expression=ExpressionState.of(table))
    acting = range(len(cases)) if table.case is None else [cases.index(str(table.case))]
    limit = _READERS[table.structural](replace(whole, cases=tuple(acting)), table, tables, moving)
    signed = isinstance(table.direction, tuple)
    if table.limit and table.limit.constant is not None and table.limit.constant <= 0 and not signed:
        hint = '; for compression, give its size and `sign = "compression"`' if limit.response == "stress" else ""
        raise InputError(f"limit_state.{name}.limit", f"must be positive, not {table.limit.constant:g}{hint}")
    return limit


def directed(limit: Limit, direction: str | tuple[float, ...] | None, dimension: int, key: str) -> Limit:
    if direction is None:
        return limit
    vector: Array = np.eye(3)[AXES.index(direction)] if isinstance(direction, str) else np.array(direction)
    if len(vector) < dimension or vector[dimension:].any():
        raise InputError(key, f"does not suit a truss whose nodes have {dimension} coordinates")
    signs = _BOTH if isinstance(direction, str) else (1.0,)
    return replace(limit, direction=vector[:dimension] / np.linalg.norm(vector), signs=signs)


def _capacity(limit: Limit, table: LimitStateTable, tables: Tables, per: str | None, default: float | None) -> Profile:
    count = {None: 1, "element": tables.bars, "node": tables.nodes}[per]
    given = table.limit and tables.checked(table.limit, f"limit_state.{limit.name}.limit", per)
    return Profile.uniform(count, given or default)


def _compliance(limit: Limit, table: LimitStateTable, tables: Tables, moving: BoolArray) -> Limit:
    return replace(limit, capacity=_capacity(limit, table, tables, None, None))


def _displacement(limit: Limit, table: LimitStateTable, tables: Tables, moving: BoolArray) -> Limit:
    key = f"limit_state.{limit.name}"
    limit = directed(limit, table.direction, tables.dimension, f"{key}.direction")
    nodes = select_nodes(tables.mesh, table, key)
    moves = moving[nodes][:, slice(None) if limit.direction is None else limit.direction != 0].any(axis=1)
    items = nodes[moves] if moves.any() else nodes[:1]
    return replace(limit, items=items, capacity=_capacity(limit, table, tables, "node", None))


def _stress(limit: Limit, table: LimitStateTable, tables: Tables, moving: BoolArray) -> Limit:
    bars = select_elements(tables.mesh, table, f"limit_state.{limit.name}")
    given = table.given("limit", "relative_limit")
    capacity = _capacity(limit, table, tables, "element", None) if given else tables.material("yield_stress")
    signs = {None: _BOTH, "tension": (1.0,), "compression": (-1.0,)}[table.sign]
    return replace(limit, items=bars, capacity=capacity, signs=signs)


def _buckling(limit: Limit, table: LimitStateTable, tables: Tables, moving: BoolArray) -> Limit:
    key = f"limit_state.{limit.name}"
    factor = Profile.uniform(tables.bars, _ROUND_BAR)
    if table.section_factor:
        factor = tables.on_bars(table.section_factor, f"{key}.section_factor")
    bars = select_elements(tables.mesh, table, key)
    return replace(limit, items=bars, capacity=_capacity(limit, table, tables, "element", 1.0), parameter=factor)


def _collapse(limit: Limit, table: LimitStateTable, tables: Tables, moving: BoolArray) -> Limit:
    return replace(
        limit, capacity=_capacity(limit, table, tables, None, 1.0), parameter=tables.material("yield_stress")
    )


_READERS: dict[str, Callable[[Limit, LimitStateTable, Tables, BoolArray], Limit]] = {
    "compliance": _compliance,
    "displacement": _displacement,
    "stress": _stress,
    "buckling": _buckling,
    "collapse": _collapse,
}
