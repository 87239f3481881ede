"""From fits of the limit surface, each as the half-space of equal probability, to the probability of every event."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from hpcrbto.arrays import Array, IntArray
from hpcrbto.modes import Event
from hpcrbto.reliability.interface import Estimate, Probability, Request, WeightedPoints
from hpcrbto.reliability.surface.design_points import FAR, Survey
from hpcrbto.reliability.surface.half_spaces import density, union
from hpcrbto.reliability.surface.hlrf import Planes

_MOST_PLANES = 400  # in one union, whose cost is the square of their number


@dataclass(frozen=True)
class Facet:
    """What a method makes of the surface about one design point."""

    index: float  # −Φ⁻¹ of the probability beyond it
    points: Array  # (k, dimension)
    weights: Array  # (k,) the derivative of `index` in the column's margin at each point

    @classmethod
    def flat(cls, planes: Planes, row: int) -> "Facet":
        return cls(float(planes.betas[row]), planes.betas[row] * planes.normals[[row]], planes.shifts[[row]])

    @classmethod
    def of(cls, beyond: float, points: Array, slopes: Array, sign: float = 1.0) -> "Facet":
        """From the probability beyond it, and its derivatives in the margins. With `sign` -1 that is the safe side."""
        index = -ndtri(np.clip(beyond, 1e-300, 1 - 1e-16))
        return cls(float(sign * index), points[slopes != 0], -sign * slopes[slopes != 0] / density(index))


def assemble(
    method: str,
    survey: Survey,
    facets: Sequence[Facet],
    request: Request,
    warnings: Sequence[str] = (),
    warm_start: Mapping[str, Array] | None = None,
) -> Estimate:
    """`facets` has one for each of the survey's planes."""
    modes, planes = survey.probe.limit_state.modes, survey.planes
    known: dict[bytes, _Part] = {}
    unseen = float(ndtr(-FAR / 2))  # a half-space any nearer would have met a scout, in a few dimensions at least
    bounds = {0.0: (0.0, unseen), 1.0: (1 - unseen, 1.0)}

    def part(columns: IntArray) -> _Part:
        if columns.tobytes() not in known:
            known[columns.tobytes()] = _any_of(survey, facets, columns)
        return known[columns.tobytes()]

    def probability(event: Event) -> Probability:
        columns = modes.columns_of(event)
        groups = np.split(columns, np.flatnonzero(np.diff(modes.mode)) + 1) if event == "sum" else [columns]
        parts = [part(group) for group in groups]
        mine = np.flatnonzero(np.isin(planes.columns, columns))
        pf = sum(each.pf for each in parts)
        return Probability(
            pf,
            interval=bounds.get(pf) if survey.complete and not any(len(each.rows) for each in parts) else None,
            points=_weighted(survey, facets, parts) if request.gradient and event in request.events else None,
            design_point=planes.points[mine[planes.betas[mine].argmin()]] if len(mine) else None,
        )

    states = tuple(probability(state) for state in range(len(modes.names)))
    shares = (
        ndtr(-abs(planes.betas))
        / np.maximum([min(s.pf, 1 - s.pf) for s in states], 1e-300)[modes.state[planes.columns]]
    )
    stalled = np.unique(modes.state[planes.columns[~planes.converged & (shares > 0.01)]])
    notes = [f"the search for a design point of '{modes.names[state]}' did not converge" for state in stalled]
    if not survey.complete:
        notes.append("max_evaluations ended the search for design points")
    elif survey.probe.dimension:
        notes += [
            f"'{name}' has no design point"
            for name, s in zip(modes.names, states, strict=True)
            if s.design_point is None
        ]
    return Estimate(
        method,
        probability("system"),
        probability("sum"),
        states,
        survey.probe.evaluations,
        converged=survey.complete and not len(stalled),
        warnings=(*notes, *warnings, *survey.probe.warnings()),
        details={"design_points": len(planes)},
        warm_start={**survey.warm_start(), **(warm_start or {})},
    )


@dataclass(frozen=True)
class _Part:
    pf: float
    rows: IntArray  # of the planes that bound it
    slopes: Array  # its derivative in their indices
    centres: Array


def _any_of(survey: Survey, facets: Sequence[Facet], columns: IntArray) -> _Part:
    planes = survey.planes
    rows = np.flatnonzero(np.isin(planes.columns, columns))
    failing = columns[survey.origin[columns] < 0]
    if not np.isin(failing, planes.columns).all():  # no safe point was found
        return _Part(1.0, rows[:0], np.zeros(0), planes.normals[:0])
    indices = np.array([facets[row].index for row in rows])
    if len(failing) and len(columns) == 1:  # the safe region is the union
        safe = union(-planes.normals[rows], -indices)
        return _Part(1 - safe.probability, rows, safe.slopes, safe.centres)
    repeated = np.isin(planes.columns[rows], failing) & (np.diff(planes.columns[rows], prepend=-1) == 0)
    indices = np.where(repeated, np.inf, indices)
    kept = np.sort(np.argsort(indices, kind="stable")[: min(_MOST_PLANES, int((~repeated).sum()))])
    failed = union(planes.normals[rows[kept]], indices[kept])
    return _Part(failed.probability, rows[kept], failed.slopes, failed.centres)


def _weighted(survey: Survey, facets: Sequence[Facet], parts: Sequence[_Part]) -> WeightedPoints:
    planes = survey.planes
    points, columns, weights = [planes.normals[:0]], [planes.columns[:0]], [np.zeros(0)]
    for part in parts:
        for row, slope, centre in zip(part.rows.tolist(), part.slopes, part.centres, strict=True):
            if slope == 0:
                continue
            at, by = facets[row].points, facets[row].weights
            if (offset := np.linalg.norm(centre)) > 1e-3:
                # A plane that is partly hidden also changes the union by turning: a difference across it tells how.
                across = np.array([[0.01], [-0.01]])
                at = np.vstack([at, planes.betas[row] * planes.normals[row] + across * centre / offset])
                by = np.concatenate([by, planes.shifts[row] * offset / (2 * across[:, 0])])
            points.append(at)
            columns.append(np.full(len(at), planes.columns[row]))
            weights.append(slope * by)
    return WeightedPoints(np.concatenate(points), np.concatenate(columns), np.concatenate(weights))


def nearest_only(survey: Survey) -> Survey:
    """With one design point for each column."""
    planes = survey.planes
    return Survey(survey.probe, survey.origin, planes[np.diff(planes.columns, prepend=-1) > 0], survey.complete)
