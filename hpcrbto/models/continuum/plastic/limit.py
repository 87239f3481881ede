"""The collapse load under displacement control: the load's work is prescribed, and its factor is the unknown.

Elastic strains do not change a collapse load, so they are left out, and the mechanism is the one that dissipates
least. A primal-dual Newton method (Andersen, Christiansen, Conn and Overton 2000, with Mehrotra's corrector) follows
the central path to it. Every iterate has stresses in equilibrium within the yield surface and a mechanism, so the
collapse load is always between two proven bounds.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hpcrbto.arrays import Array, BoolArray
from hpcrbto.errors import RunError
from hpcrbto.linalg.interface import NotPositiveDefinite
from hpcrbto.models.continuum.plastic import cones
from hpcrbto.models.continuum.plastic.return_mapping import Law
from hpcrbto.models.continuum.plastic.solid import Solid

TOLERANCE = 1e-6  # the relative gap between the bounds that is aimed at
ROUGH_TOLERANCE = 1e-3  # the loosest that proves anything: stresses far out of balance still show a gap of only 0.1
ACCEPTED_GAP = 1e-4  # where round-off stops the method sooner
_MAX_FACTORISATIONS = 60
_BREAKDOWNS = (NotPositiveDefinite, ZeroDivisionError)  # the load's work is lost in round-off if weak cells run away
_RIGID = 1e3  # the strength of cells that stay elastic or harden, over that of the strongest other cell


@dataclass(frozen=True)
class _Manner:
    boldness: float  # the share of the way to a cone's boundary that a step may go
    shift: float  # of the matrix's diagonal
    weak: float  # a point with less than this share of the greatest strength may be passed over by early steps
    patience: int = 1  # times the usual number of factorisations


_BOLD, _WARY, _CAREFUL = _Manner(0.97, 1e-14, 0.1), _Manner(0.85, 1e-12, 1e-3), _Manner(0.85, 1e-12, 0.0, 2)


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
    for manner in (_BOLD, _CAREFUL):
        result = _Path(solid, law, force, manner).to_the_end(tolerance)
        spent, gap = spent + result.factorisations, min(gap, result.gap)
        if result.gap <= max(tolerance, ACCEPTED_GAP):
            return replace(result, factorisations=spent)
    raise RunError(f"limit analysis did not converge: after a second attempt its bounds are {gap:.1%} apart")


def smoothed_collapse(solid: Solid, law: Law, force: Array, gap: float) -> Collapse:
    """The point of the central path at about this `gap`, whose ratio errs on the safe side. Collective.

    A good design has many mechanisms of nearly the same load, so its collapse load has kinks. This ratio is smooth, and
    its mechanism is a blend of them all. Where that point is not reached, `collapse` decides.
    """
    if not solid.dot(solid.free(force), force):
        return collapse(solid, law, force)
    for manner in (_BOLD, _WARY):
        with suppress(*_BREAKDOWNS):
            if result := _Path(solid, law, solid.free(force), manner).to_the_gap(gap):
                return result
    return collapse(solid, law, force, ROUGH_TOLERANCE)


@dataclass(frozen=True)
class _Iterate:
    """A point's primal cone holds a bound on its strain rate, then that rate; its dual cone holds 1, then minus its
    stress. Both are scaled so that the yield surface is the unit ball."""

    velocity: Array
    factor: float
    primal: Array
    dual: Array

    def moved(self, change: "_Iterate", step: float) -> "_Iterate":
        return _Iterate(*(getattr(self, name) + step * getattr(change, name) for name in _Iterate.__annotations__))


class _Path:
    def __init__(self, solid: Solid, law: Law, force: Array, manner: _Manner) -> None:
        self._solid, self._force, self._manner = solid, force, manner
        perfect = np.isfinite(law.yield_stress) & (law.hardening == 0)
        strongest = solid.max(law.yield_stress[perfect].max(initial=0.0))
        self._strengths = solid.volumes * np.where(perfect, law.yield_stress, _RIGID * strongest)[:, None]
        self._axes = 1 / np.sqrt(law.yield_weights)
        self._weights = self._strengths.ravel()
        self._total = solid.sum(self._weights.sum())
        strengths = self._strengths.sum(axis=1) / solid.points.areas.sum(axis=1)
        relative = strengths / solid.max(strengths[perfect].max(initial=0.0))
        self._relative_strengths = (relative[:, None] * (solid.volumes > 0)).ravel()
        self._factorisations = 0

    @np.errstate(invalid="ignore", divide="ignore")
    def to_the_end(self, tolerance: float) -> Collapse:
        best = Collapse(np.nan, np.inf, self._force, np.zeros(0), 0)
        try:
            here = self._first()
            while self._factorisations < self._manner.patience * _MAX_FACTORISATIONS and best.gap > tolerance:
                here = self._predicted_and_corrected(here)
                latest = self._bounds(here)
                if best.gap < ACCEPTED_GAP and not latest.gap < 2 * best.gap:
                    break
                if latest.ratio < 0.01 * best.ratio:  # weak cells have run away, and do not come back
                    break
                best = latest if latest.gap <= best.gap else best
        except _BREAKDOWNS:
            pass  # the caller judges the bounds that were reached
        return replace(best, factorisations=self._factorisations)

    def to_the_gap(self, gap: float) -> Collapse | None:
        """None where the path is lost. Weak cells that were passed over can run away, and feign any strength."""
        here = self._first()
        while self._factorisations < _MAX_FACTORISATIONS:
            last = gap * self._mean(np.sqrt(cones.inner(here.primal[1:], here.primal[1:])))
            centre = max(0.15 * self._mean(cones.inner(here.primal, here.dual)), last)
            change = self._linearised(here, cones.Scaling.of(here.primal, here.dual))(_towards(here, centre))
            here, step = self._advanced(here, change)
            result = self._of_power(here, -cones.inner(here.primal[1:], here.dual[1:]))
            unbalance = abs(result.ratio * here.factor - 1)  # between the power of the load and that of the stresses
            if not unbalance < 0.5:
                break
            if centre == last and step > 0.8 and abs(change.factor) < 0.3 * gap * here.factor and unbalance < 0.1 * gap:
                return result
        return None

    def _first(self) -> _Iterate:
        """The flow of a viscous material, with no stress."""
        self._factorise(np.ones(len(self._weights)), np.zeros((len(self._axes), len(self._weights))))
        velocity = self._solid.solve(self._force)
        rates = self._rates(velocity)
        lengths = np.sqrt(cones.inner(rates, rates))
        mean = self._mean(lengths)
        dual = np.vstack([np.ones_like(lengths), np.zeros_like(rates)])
        return _Iterate(velocity / mean, 0.0, np.vstack([lengths / mean + 1, rates / mean]), dual)

    def _predicted_and_corrected(self, here: _Iterate) -> _Iterate:
        scaling = cones.Scaling.of(here.primal, here.dual)
        direction = self._linearised(here, scaling)
        affine = direction(-here.primal)
        centre = (1 - self._step(here, affine)[0]) ** 2 * self._mean(cones.inner(here.primal, here.dual))
        second_order = cones.product(scaling.under(affine.primal), scaling.times(affine.dual))
        change = direction(
            _towards(here, centre) - scaling.times(cones.quotient(second_order, scaling.times(here.dual)))
        )
        return self._advanced(here, change)[0]

    def _linearised(self, here: _Iterate, scaling: cones.Scaling) -> Callable[[Array], _Iterate]:
        """Factorises, and gives Newton's direction for each wanted value of Δprimal + W·W·Δdual."""
        solid, force = self._solid, self._force
        w, stiffness = scaling.point, scaling.size**-2
        softening = w[1:] * np.sqrt(2 * stiffness / (1 + 2 * cones.inner(w[1:], w[1:])))
        self._factorise(stiffness, softening)
        under_load = solid.solve(force)

        def tangent(rates: Array) -> Array:
            return stiffness * rates - softening * cones.inner(softening, rates)

        def direction(wanted: Array) -> _Iterate:
            moved = solid.solve(self._forces(tangent(wanted[1:]) + here.dual[1:]) + here.factor * force)
            rise = -solid.dot(force, moved) / solid.dot(force, under_load)
            moved += rise * under_load
            rates = self._rates(moved)
            stress = tangent(rates - wanted[1:])
            bound = wanted[0] + 2 * w[0] * cones.inner(w[1:], stress) / stiffness
            return _Iterate(moved, rise, np.vstack([bound, rates]), np.vstack([np.zeros_like(bound), -stress]))

        return direction

    def _step(self, here: _Iterate, change: _Iterate) -> tuple[float, BoolArray]:
        """The length of the step, and the points that it takes too far.

        A point that is too weak to matter yet, as in a nearly void cell, does not hold the others back.
        """
        reaches = np.maximum(
            cones.inverse_reach(here.primal, change.primal), cones.inverse_reach(here.dual, change.dual)
        )
        reaches = np.nan_to_num(reaches, nan=np.inf) / self._manner.boldness
        gap = self._mean(cones.inner(here.primal, here.dual)) / self._mean(here.primal[0])
        step = 1 / self._solid.max(
            reaches[self._relative_strengths > min(self._manner.weak, 30 * gap**2)].max(initial=1.0)
        )
        return step, step * reaches > 1 + 1e-9

    def _advanced(self, here: _Iterate, change: _Iterate) -> tuple[_Iterate, float]:
        """The points that the step takes too far are put on the central path for their new strain rates."""
        step, strays = self._step(here, change)
        there = here.moved(change, step)
        centre = self._mean(np.where(strays, 0.0, cones.inner(there.primal, there.dual)))
        rates = there.primal[1:, strays]
        there.primal[0, strays] = centre / 2 + np.sqrt(centre**2 / 4 + cones.inner(rates, rates))
        there.dual[1:, strays] = -rates / there.primal[0, strays]
        return there, step

    def _bounds(self, here: _Iterate) -> Collapse:
        solid, force = self._solid, self._force
        result = self._of_power(here, np.sqrt(cones.inner(here.primal[1:], here.primal[1:])))
        carried = self._forces(-here.dual[1:])
        lower = solid.dot(carried, here.velocity) / solid.dot(force, here.velocity)
        # Round-off leaves the stresses slightly out of balance, which counts against the lower bound.
        left = carried - lower * force
        unbalance = np.sqrt(solid.dot(left, left) / solid.dot(force, force))
        return replace(result, gap=max(1 / result.ratio - lower, 0.1 * unbalance) / lower if lower > 0 else np.inf)

    def _of_power(self, here: _Iterate, power: Array) -> Collapse:
        by_cell = (self._weights * power).reshape(self._strengths.shape).sum(axis=1)
        total = self._solid.sum(by_cell.sum())
        ratio = self._solid.dot(self._force, here.velocity) / total
        return Collapse(ratio, 0.0, here.velocity / total, by_cell / total, self._factorisations)

    def _mean(self, values: Array) -> float:
        return self._solid.sum(self._weights @ values) / self._total

    def _rates(self, velocity: Array) -> Array:
        rates = self._solid.strains(velocity).reshape(-1, len(self._axes))
        return np.multiply(rates.T, self._axes[:, None], order="C")

    def _at_points(self, values: Array) -> Array:
        """From (axes, cones) in the unit ball's scale to (cells, points, axes)."""
        return np.ascontiguousarray((values * self._axes[:, None]).T).reshape(*self._strengths.shape, len(self._axes))

    def _forces(self, stress: Array) -> Array:
        return self._solid.free(self._solid.nodal(self._at_points(stress), self._strengths))

    def _factorise(self, stiffness: Array, softening: Array) -> None:
        self._factorisations += 1
        diagonal = self._at_points(stiffness * self._axes[:, None])
        self._solid.factorise(diagonal, self._at_points(softening), self._strengths, self._manner.shift)


def _towards(here: _Iterate, centre: float) -> Array:
    return centre * cones.mirrored(here.dual) / cones.determinant(here.dual) - here.primal
