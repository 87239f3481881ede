"""Mehrotra's (1992) primal-dual interior point method for the least spending with q(FᵀK⁻¹F) = 1 on a working set.

With G the gradient of q and e a bar's strains under the loads, its merit is price · eᵀGe. At the optimum

    K U = F,    merit + floor's dual − ceiling's dual = 1,    q = 1,    each slack times its dual = 0.

The displacements U are unknowns of their own, since K⁻¹F is erratic at a node whose bars all vanish.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hpcrbto.arrays import Array, BoolArray
from hpcrbto.optimize.compliance.candidates import Bars, Candidates
from hpcrbto.optimize.compliance.newton import Machine, Systems, systems_for
from hpcrbto.optimize.compliance.quantile import Expansion, Mixed, Quantile, in_basis

_TO_BOUNDARY = 0.98
_DAMPING = 1e-6  # as if no dual were smaller: Woodbury's identity loses the digits of the smallest
_UNBALANCED = 1e-5  # the force left over, under loads of unit length, from which they count as not carried


@dataclass(frozen=True)
class Demand:
    """What a structure must do: keep the quantile of these loads' compliance at 1."""

    loads: Array  # (dofs, cases) orthonormal, and zero at the supports
    free: BoolArray  # (nodes, dimension)
    quantile: Mixed

    @classmethod
    def of(cls, loads: Array, free: BoolArray, quantile: Quantile, limit: float) -> "Demand":
        """From loads (dofs, any number) that may depend on each other, or act on supports."""
        loaded = np.flatnonzero(free.ravel() & loads.any(axis=1))
        basis, sizes, mixing = np.linalg.svd(loads[loaded] / np.sqrt(limit), full_matrices=False)
        rank = np.count_nonzero(sizes > 1e-9 * sizes.max(initial=0))
        independent = np.zeros((len(loads), rank))
        independent[loaded] = basis[:, :rank]
        return cls(independent, free, Mixed(quantile, sizes[:rank, None] * mixing[:rank]))


@dataclass(frozen=True)
class Point:
    spending: Array  # (bars,)
    floor_duals: Array
    ceiling_duals: Array  # 0 for a bar with no largest area
    price: float  # of the limit, in units of the objective
    displacements: Array  # (dofs, cases)

    def subset(self, keep: BoolArray) -> "Point":
        fields = self.spending[keep], self.floor_duals[keep], self.ceiling_duals[keep]
        return Point(*fields, self.price, self.displacements)


@dataclass(frozen=True)
class Review:
    """A point with its analysis."""

    point: Point
    exact: Array  # K⁻¹F
    flexibility: Array
    quantile: Expansion
    modes: Array  # (cases, cases): the loads times these are the equivalent deterministic cases, weighted by the price
    strains: Array  # (bars, cases) of `point.displacements`
    merits: Array
    cost: float
    slackness: float  # the sum of each slack times its dual, over the cost
    error: float  # about the relative distance from this working set's optimum


@dataclass(frozen=True)
class Setting:
    """What all working sets of one problem have in common."""

    candidates: Candidates
    demand: Demand
    machine: Machine


class WorkingSet:
    """Holds the factorisations until its `with` block ends. Calls are collective over the world."""

    def __init__(self, bars: Bars, setting: Setting) -> None:
        self.bars, self._demand, self._world = bars, setting.demand, setting.machine.world
        self._floor, self._floor_cost = setting.candidates.floor, setting.candidates.floor_cost
        self._systems = systems_for(bars, self._floor, self._demand.free, self._demand.loads.shape[1], setting.machine)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *details: object) -> None:
        if error is None:  # closing is collective, and an exception may have reached this rank alone
            self._systems.close()

    def respond(self, spending: Array) -> tuple[Array, Array]:
        """The displacements and the flexibility matrix."""
        self._systems.factorise_stiffness(spending)
        exact = self._systems.displace(self._demand.loads)
        flexibility = self._demand.loads.T @ exact
        return exact, (flexibility + flexibility.T) / 2

    def level(self, spending: Array) -> float:
        """The quantile over the limit, or inf where a load moves a mechanism."""
        exact, flexibility = self.respond(spending)
        stretch = self.bars.stretch
        held = stretch.T @ (spending[:, None] * (stretch @ exact)) + self._floor @ exact
        carried = np.abs((held - self._demand.loads)[self._demand.free.ravel()]).max() < _UNBALANCED
        return self._world.max(self._demand.quantile.value(flexibility) if carried else np.inf)

    def start(self) -> Point:
        """Even areas that about meet the limit, with duals of the size of the merits."""
        even, most, quantile = (
            self.bars.unit_costs / self.bars.unit_costs.sum(),
            self.bars.room / 2,
            self._demand.quantile,
        )
        capped = np.isfinite(most)
        scale = self._floor_cost or float(most[capped].sum()) or 1.0
        for _ in range(4 if self._floor_cost or capped.any() else 1):
            scale *= quantile.value(self.respond(np.minimum(scale * even, most))[1])
            scale = min(max(scale, 0.1 * self._floor_cost), float((most / even).max()))
        spending = np.minimum(scale * even, most)
        exact, flexibility = self.respond(spending)
        price = float(spending.sum() + self._floor_cost) / quantile.value(flexibility)
        return Point(spending, np.ones(len(spending)), spending / (self.bars.room - spending), price, exact)

    def review(self, point: Point) -> Review:
        exact, flexibility = self.respond(point.spending)
        quantile = self._demand.quantile.expansion(flexibility)
        modes = equivalent_cases(quantile, point.price)
        strains = self.bars.stretch @ point.displacements
        merits = ((strains @ modes) ** 2).sum(axis=1)
        cost = self._floor_cost + float(point.spending.sum())
        slackness = _slackness(self.bars, point) / cost
        excess = float((merits / (1 + point.ceiling_duals)).max()) - 1
        error = self._world.max(max(slackness, abs(quantile.value - 1) * max(1, point.price / cost), excess))
        return Review(point, exact, flexibility, quantile, modes, strains, merits, cost, slackness, error)

    def step(self, review: Review, least_slackness: float = 0.0) -> Point:
        """One predictor and one corrector from the point that was reviewed last."""
        point, newton = review.point, _Linearised(self.bars, self._systems, review)
        ahead = newton.predictor()
        primal, dual = _reaches(self.bars, point, ahead)
        foreseen = replace(_moved(point, ahead, dual), spending=point.spending + primal * ahead.spending)
        shrinking = max((_slackness(self.bars, foreseen) / review.cost / review.slackness) ** 2, 0.02)
        centre = max(shrinking * review.slackness, least_slackness) * review.cost / _products(self.bars)
        change = newton.corrector(ahead, centre, trust=min(primal, dual) ** 0.5)
        return _moved(point, change, min(_reaches(self.bars, point, change)))


class _Linearised:
    """Newton's equations at one point. The Hessian of q and the limit border the matrix that `Systems` factorises."""

    def __init__(self, bars: Bars, systems: Systems, review: Review) -> None:
        self._stretch, self._systems, self._review, point = bars.stretch, systems, review, review.point
        self._headroom, self._weighted = bars.room - point.spending, review.strains @ review.modes
        diagonal = (point.floor_duals + _DAMPING) / point.spending + point.ceiling_duals / self._headroom
        systems.factorise_newton(diagonal, self._weighted)
        self._lag = review.exact - point.displacements
        self._residual = review.merits + self._merit_change(self._lag) - 1
        self._border = np.column_stack([_curvature(review), review.merits])
        solved = systems.solve(np.column_stack([self._border, self._residual]))
        self._responses, self._plain = solved[:, :-1], solved[:, -1]
        self._schur = self._border.T @ self._responses + np.diag([1.0] * (self._border.shape[1] - 1) + [0.0])

    def predictor(self) -> Point:
        return self._direction(self._plain, 0.0, 0.0, self._lag)

    def corrector(self, ahead: Point, centre: float, trust: float) -> Point:
        """Aims each slack times its dual at `centre`, with `trust` times the second-order terms of the predictor."""
        on_floor = (centre - trust * ahead.spending * ahead.floor_duals) / self._review.point.spending
        on_ceiling = (centre + trust * ahead.spending * ahead.ceiling_duals) / self._headroom
        strains = self._stretch @ ahead.displacements
        drift = -trust * self._systems.displace(self._stretch.T @ (ahead.spending[:, None] * strains))
        bend = trust * ((strains @ self._review.modes) ** 2).sum(axis=1) + self._merit_change(drift)
        plain = self._systems.solve((self._residual + bend + on_floor - on_ceiling)[:, None])[:, 0]
        return self._direction(plain, on_floor, on_ceiling, self._lag + drift)

    def _merit_change(self, displacements: Array) -> Array:
        return 2 * (self._weighted * (self._stretch @ (displacements @ self._review.modes))).sum(axis=1)

    def _direction(self, plain: Array, on_floor: Array | float, on_ceiling: Array | float, lag: Array) -> Point:
        point, value = self._review.point, self._review.quantile.value
        right = self._border.T @ plain
        right[-1] -= point.price * value * (value - 1)  # Newton's method on 1/q, which is linear along a ray
        weights = np.linalg.solve(self._schur, right)
        spending = plain - self._responses @ weights
        return Point(
            spending,
            on_floor - point.floor_duals * (1 + spending / point.spending),
            on_ceiling - point.ceiling_duals * (1 - spending / self._headroom),
            -point.price * weights[-1],
            lag - self._systems.displace(self._stretch.T @ (spending[:, None] * self._review.strains)),
        )


def equivalent_cases(quantile: Expansion, price: float) -> Array:
    """A square root of price times the gradient: the loads times its columns are deterministic load cases."""
    values, vectors = np.linalg.eigh(quantile.gradient)
    return vectors * np.sqrt(price * np.maximum(values, 0))


def recentred(bars: Bars, point: Point, slackness: float, shift: float) -> Point:
    """A point that is interior enough to go on from, after a change that moves merits by up to `shift`.

    `slackness` is the sum of each slack times its dual to aim at, in units of the objective.
    """
    centre = slackness / _products(bars)
    spending = np.minimum(point.spending, bars.room * (1 - 1e-12))
    duals = np.maximum(point.floor_duals, np.minimum(centre / spending, shift))
    spending = np.maximum(spending, np.minimum(centre / duals, bars.room / 2))
    ceiling_duals = np.maximum(point.ceiling_duals, np.minimum(centre / (bars.room - spending), shift))
    capped = np.isfinite(bars.room)
    headroom = np.minimum(centre / ceiling_duals[capped], bars.room[capped] / 2)
    spending[capped] = np.minimum(spending[capped], bars.room[capped] - headroom)
    return replace(point, spending=spending, floor_duals=duals, ceiling_duals=ceiling_duals)


def _products(bars: Bars) -> int:
    return len(bars) + int(np.isfinite(bars.room).sum())


def _slackness(bars: Bars, point: Point) -> float:
    headroom = np.where(np.isfinite(bars.room), bars.room - point.spending, 0.0)
    return float(point.spending @ point.floor_duals + headroom @ point.ceiling_duals)


def _reaches(bars: Bars, point: Point, change: Point) -> tuple[float, float]:
    """How far the spending, and the duals, can move and stay positive."""
    capped = np.isfinite(bars.room)
    primal = np.maximum(-change.spending / point.spending, change.spending / (bars.room - point.spending))
    dual = max(
        (-change.floor_duals / point.floor_duals).max(),
        (-change.ceiling_duals[capped] / point.ceiling_duals[capped]).max(initial=0),
        -change.price / point.price,
    )
    return _TO_BOUNDARY / max(primal.max(), _TO_BOUNDARY), _TO_BOUNDARY / max(dual, _TO_BOUNDARY)


def _moved(point: Point, change: Point, length: float) -> Point:
    return Point(
        point.spending + length * change.spending,
        point.floor_duals + length * change.floor_duals,
        point.ceiling_duals + length * change.ceiling_duals,
        float(point.price + length * change.price),
        point.displacements + length * change.displacements,
    )


def _curvature(review: Review) -> Array:
    """C (bars, few) with C Cᵀ the part of the Newton matrix that q's Hessian makes, less any downward curvature."""
    size = len(review.flexibility)
    values, vectors = np.linalg.eigh(review.flexibility)
    scales = np.sqrt(np.maximum(values, 1e-14 * values[-1]))  # in these units the Hessian is well scaled
    hessian = in_basis(review.quantile.hessian(), vectors * scales)
    rows, columns = np.triu_indices(size)
    counts = np.where(rows == columns, 1.0, np.sqrt(2))
    values, axes = np.linalg.eigh(hessian[rows, columns][:, rows, columns] * np.outer(counts, counts))
    upward = values > 1e-9 * review.quantile.value
    strains = review.strains @ (vectors / scales)
    return (strains[:, rows] * strains[:, columns] * counts) @ (
        axes[:, upward] * np.sqrt(review.point.price * values[upward])
    )
