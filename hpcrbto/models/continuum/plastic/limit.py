"""The collapse load under displacement control: the load's work is prescribed, and its factor is the unknown.

Elastic strains do not change a collapse load, so they are left out, and the mechanism is the one that dissipates
least. A primal-dual Newton method (Andersen, Christiansen, Conn and Overton 2000, with Mehrotra's corrector) follows
the path to it. Every iterate has stresses in equilibrium within the yield surface and a mechanism, so the collapse
load is always between two proven bounds.
"""

from dataclasses import dataclass

import numpy as np

from hpcrbto.arrays import Array
from hpcrbto.errors import RunError
from hpcrbto.linalg.interface import NotPositiveDefinite
from hpcrbto.models.continuum.plastic import cones
from hpcrbto.models.continuum.plastic.return_mapping import Law
from hpcrbto.models.continuum.plastic.solid import Solid

TOLERANCE = 1e-6  # the relative gap between the bounds that is aimed at
ACCEPTED_GAP = 1e-4  # where round-off stops the method sooner
_MAX_FACTORISATIONS = 60
_RIGID = 1e3  # the strength of cells that stay elastic or harden, over that of the strongest other cell
_ATTEMPTS = ((0.98, 1e-14), (0.8, 1e-11))  # the share of the way to the boundary, and the shift of the diagonal


@dataclass(frozen=True)
class Collapse:
    ratio: float  # the load over the collapse load, by the mechanism
    gap: float  # the true ratio is at most this share above it
    mechanism: Array  # scaled so that it is the derivative of `ratio` by the load
    dissipation: Array  # (cells,) shares that add up to 1: minus the derivative of log ratio by a cell's log strength
    factorisations: int


def collapse(solid: Solid, law: Law, force: Array, tolerance: float = TOLERANCE) -> Collapse:
    """Collective. A failure is retried with shorter steps, and then raised as a `RunError`."""
    force = solid.free(force)
    if not solid.dot(force, force):
        return Collapse(0.0, 0.0, force, np.zeros(len(solid.volumes)), 0)
    spent, gap = 0, np.inf
    for boldness, shift in _ATTEMPTS:
        path = _Path(solid, law, force, shift)
        result = path.follow(tolerance, boldness, spent)
        if result.gap <= max(tolerance, ACCEPTED_GAP):
            return result
        spent, gap = result.factorisations, min(gap, result.gap)
    raise RunError(f"limit analysis did not converge: after a second attempt its bounds are {gap:.1%} apart")


class _Path:
    """The primal cone of a point holds a bound on its strain rate, then that rate; the dual holds 1, then minus its
    stress. Both are scaled so that the yield surface is the unit ball."""

    def __init__(self, solid: Solid, law: Law, force: Array, shift: float) -> None:
        self._solid, self._force, self._shift = solid, force, shift
        perfect = np.isfinite(law.yield_stress) & (law.hardening == 0)
        strongest = solid.max(law.yield_stress[perfect].max(initial=0.0))
        self._strengths = solid.volumes * np.where(perfect, law.yield_stress, _RIGID * strongest)[:, None]
        self._axes = 1 / np.sqrt(law.yield_weights)
        self._weights = self._strengths.ravel()
        self._total = solid.sum(self._weights.sum())

    def follow(self, tolerance: float, boldness: float, spent: int) -> Collapse:
        solid, axes = self._solid, len(self._axes)
        self._factorise(np.ones(len(self._weights)), np.zeros((axes, len(self._weights))))
        velocity = solid.solve(self._force)
        rates = self._rates(velocity)
        lengths = np.sqrt(cones.inner(rates, rates))
        mean = self._sum(lengths) / self._total
        velocity, primal = velocity / mean, np.vstack([lengths / mean + 1, rates / mean])
        dual, factor = np.vstack([np.ones_like(lengths), np.zeros_like(rates)]), 0.0
        best = self._bounds(velocity, primal, dual, spent + 1)
        for count in range(spent + 2, spent + _MAX_FACTORISATIONS + 1):
            try:
                with np.errstate(invalid="ignore", divide="ignore"):
                    velocity, factor, primal, dual = self._step(velocity, factor, primal, dual, boldness)
            except NotPositiveDefinite:
                break
            latest = self._bounds(velocity, primal, dual, count)
            if not latest.gap < 2 * best.gap and best.gap < ACCEPTED_GAP:
                break
            best = latest if latest.gap <= best.gap else best
            if best.gap <= tolerance:
                break
        return Collapse(best.ratio, best.gap, best.mechanism, best.dissipation, count)

    def _step(
        self, velocity: Array, factor: float, primal: Array, dual: Array, boldness: float
    ) -> tuple[Array, float, Array, Array]:
        solid, force = self._solid, self._force
        scaling = cones.Scaling.of(primal, dual)
        w, stiffness = scaling.point, scaling.size**-2
        softening = w[1:] * np.sqrt(2 * stiffness / (1 + 2 * cones.inner(w[1:], w[1:])))
        self._factorise(stiffness, softening)
        under_load = solid.solve(force)

        def tangent(rates: Array) -> Array:
            return stiffness * rates - softening * cones.inner(softening, rates)

        def direction(wanted: Array) -> tuple[Array, float, Array, Array, float]:
            moved = solid.solve(self._forces(tangent(wanted[1:]) + dual[1:]) + factor * force)
            rise = -solid.dot(force, moved) / solid.dot(force, under_load)
            moved += rise * under_load
            rates = self._rates(moved)
            stress = tangent(rates - wanted[1:])
            by_primal = np.vstack([wanted[0] + 2 * w[0] * cones.inner(w[1:], stress) / stiffness, rates])
            by_dual = np.vstack([np.zeros_like(stiffness), -stress])
            reach = max(cones.inverse_reach(primal, by_primal), cones.inverse_reach(dual, by_dual))
            return moved, rise, by_primal, by_dual, solid.max(reach if np.isfinite(reach) else np.inf)

        *_, by_primal, by_dual, reach = direction(-primal)
        centre = (1 - 1 / max(reach, 1.0)) ** 2 * self._sum(cones.inner(primal, dual)) / self._total
        second_order = cones.product(scaling.under(by_primal), scaling.times(by_dual))
        wanted = centre * cones.mirrored(dual) / cones.determinant(dual) - primal
        wanted -= scaling.times(cones.quotient(second_order, scaling.times(dual)))
        moved, rise, by_primal, by_dual, reach = direction(wanted)
        step = boldness / max(reach, boldness)
        return velocity + step * moved, factor + step * rise, primal + step * by_primal, dual + step * by_dual

    def _bounds(self, velocity: Array, primal: Array, dual: Array, factorisations: int) -> Collapse:
        solid, force = self._solid, self._force
        work = solid.dot(force, velocity)
        at_points = self._weights * np.sqrt(cones.inner(primal[1:], primal[1:]))
        dissipated = solid.sum(at_points.sum())
        shares = at_points.reshape(solid.volumes.shape).sum(axis=1) / dissipated
        # Round-off leaves the stresses slightly out of balance, which counts against the lower bound.
        carried = self._forces(-dual[1:])
        lower = solid.dot(carried, velocity) / work
        left = carried - lower * force
        unbalance = np.sqrt(solid.dot(left, left) / solid.dot(force, force))
        gap = max(dissipated / work - lower, 0.1 * unbalance) / lower if lower > 0 else np.inf
        return Collapse(work / dissipated, gap, velocity / dissipated, shares, factorisations)

    def _sum(self, values: Array) -> float:
        return self._solid.sum(self._weights @ values)

    def _rates(self, velocity: Array) -> Array:
        rates = self._solid.strains(velocity).reshape(-1, len(self._axes))
        return np.multiply(rates.T, self._axes[:, None], order="C")

    def _at_points(self, values: Array) -> Array:
        """From (axes, cones) in the unit ball's scale to (cells, points, axes)."""
        return np.multiply(values.T, self._axes, order="C").reshape(*self._strengths.shape, len(self._axes))

    def _forces(self, stress: Array) -> Array:
        return self._solid.free(self._solid.nodal(self._at_points(stress), self._strengths))

    def _factorise(self, stiffness: Array, softening: Array) -> None:
        diagonal = self._at_points(stiffness * self._axes[:, None])
        self._solid.factorise(diagonal, self._at_points(softening), self._strengths, self._shift)
