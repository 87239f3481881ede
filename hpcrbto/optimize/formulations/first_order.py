"""The constraints of PMA, SORA and the single loop: margins at worst points, read as first-order indices.

For a target on one half-space this is the performance measure, g(x, u*) ≥ 0. A target on several (a system, a sum, or a
limit state with many columns or sides) constrains their `Union`, so the optimiser shares out the risk among them, and
each worst point then lies at its own plane's β, as in Liang, Mourelatos and Nikolaidis (2007).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from hpcrbto.arrays import Array, IntArray
from hpcrbto.modes import Event
from hpcrbto.optimize.formulations import planes
from hpcrbto.optimize.formulations.interface import FAR_SAFE, Formulation, Reading, shortfall_reading, with_walls
from hpcrbto.optimize.formulations.planes import Planes
from hpcrbto.optimize.formulations.union import Union, union_curvature
from hpcrbto.optimize.general.descent import FEW_VARIABLES
from hpcrbto.optimize.interface import Task
from hpcrbto.optimize.problem import Problem
from hpcrbto.reliability.interface import Estimate, Probability, WeightedPoints
from hpcrbto.reliability.probe import Probe

MOST_COLUMNS = 400
_WARM_STEPS = 8  # a point that still wanders then is on a surface like a sphere, where its margin hardly changes


@dataclass(frozen=True)
class Linearisation:
    x: Array  # the design that it was made for
    planes: Planes
    softness: float


class FirstOrder(Formulation):
    """Renewed by an inverse analysis of every column that matters."""

    methods = ("form",)
    leash = 0.6

    def __init__(self, task: Task, problem: Problem, rough: bool) -> None:
        super().__init__(task, problem, rough)
        if rough or len(problem.lower) > FEW_VARIABLES:
            self.patience = self.patience or 5  # steps are many and short, and other columns become critical
        self._unions: tuple[Linearisation, list[Union]] | None = None

    def renew(self, x: Array, basis: Linearisation | None) -> Linearisation:
        probe, targets, previous = self.probe(x), self.task.targets, basis.planes if basis else None
        columns = planes.critical_columns(probe, targets, MOST_COLUMNS)
        found = self.search(probe, columns, planes.radii(probe, targets, previous), previous)
        self.evaluations += probe.evaluations
        return Linearisation(x, found, self.softness(basis.softness if basis else None))

    def search(self, probe: Probe, columns: IntArray, radii: Array, previous: Planes | None) -> Planes:
        self.assessments += 1
        if previous is None:
            return planes.searched(probe, columns, radii, None)
        return planes.searched(probe, columns, radii, previous, _WARM_STEPS)

    def settled(self, basis: Linearisation) -> bool:
        return basis.softness == self.softness(basis.softness)

    def read(self, x: Array, basis: Linearisation) -> Reading:
        found, targets = basis.planes, self.task.targets
        betas = self._betas(x, basis)
        if np.isneginf(betas).any():
            return Reading(np.full(len(targets), -np.inf), lambda rows: np.zeros(0), basis)
        walls = found.walls
        clear, betas[walls] = betas[walls], FAR_SAFE
        if self._unions is None or self._unions[0] is not basis:
            self._unions = basis, [self._union(x, found, t.event, t.beta, basis.softness) for t in targets]
        indices, slopes, overlaps = zip(*(union.index(betas) for union in self._unions[1]), strict=True)

        def jacobian(rows: IntArray) -> Array:
            weights = np.array(slopes)[rows] / found.slopes
            used = np.flatnonzero((np.array(slopes)[rows] > 1e-12).any(axis=0))
            points, columns = found.points[used], found.columns[used]
            self.evaluations += 2 * len(self.problem.named) * len(used)
            if len(rows) == 1:
                return self.problem.gradient(x, WeightedPoints(points, columns, weights[0, used]))[None]
            return weights[:, used] @ self.problem.jacobian(x, points, columns)

        def curvature(row: int, variables: IntArray) -> Array | None:
            used = np.flatnonzero(slopes[row] > 1e-9)
            if len(used) < 2:
                return None
            self.evaluations += 2 * len(self.problem.named) * len(used)
            gradients = self.problem.jacobian(x, found.points[used], found.columns[used])[:, variables]
            shared = overlaps[row]()[np.ix_(used, used)]
            return union_curvature(gradients / found.slopes[used, None], shared, basis.softness, targets[row].beta)

        def wall_jacobian(rows: IntArray) -> Array:
            used = walls[rows]
            return self.problem.jacobian(x, found.points[used], found.columns[used]) / found.slopes[used, None]

        margins = np.array(indices) - [target.beta for target in targets]
        reading = replace(shortfall_reading(self.task, margins, jacobian, basis), curvature=curvature)
        return with_walls(reading, clear, wall_jacobian)

    def estimate(self, x: Array, basis: Linearisation) -> Estimate:
        found, modes = basis.planes, self.problem.at(x).analysis.modes
        betas = np.maximum(self._betas(x, basis), -40.0)
        betas[found.walls] = np.copysign(40.0, betas[found.walls])

        def probability(event: Event) -> Probability:
            mine = np.flatnonzero(np.isin(found.columns, modes.columns_of(event)))
            if not len(mine):
                return Probability(0.0)
            nearest = mine[np.argmin(betas[mine])]
            beta = min(betas[nearest], 40.0)
            index = self._union(x, found, event, beta, basis.softness).index(betas)[0]
            return Probability(float(ndtr(-index)), design_point=beta * found.normals[nearest])

        states = tuple(map(probability, range(len(modes.names))))
        return Estimate("form", probability("system"), probability("sum"), states, len(betas))

    def _betas(self, x: Array, basis: Linearisation) -> Array:
        found = basis.planes
        if np.array_equal(x, basis.x):
            return found.betas()
        self.evaluations += len(found.columns)
        return found.betas(self.probe(x).values(found.points, found.columns))

    def _union(self, x: Array, found: Planes, event: Event, beta: float, softness: float) -> Union:
        return Union(found, self.problem.at(x).analysis.modes, event, beta, softness)
