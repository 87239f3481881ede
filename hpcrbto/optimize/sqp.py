"""Sequential quadratic programming for a few variables, with the same three calls as `mma`.

The Hessian is Powell's damped BFGS. A box limits each step, and shrinks until an exact penalty function falls: a noisy
or inexact gradient then ends the search at the best point that it can find, where a line search would fail.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from hpcrbto.arrays import Array, BoolArray, IntArray
from hpcrbto.optimize import mma
from hpcrbto.optimize.cuts import Cuts
from hpcrbto.optimize.quadratic import elastic_step

_FIRST_RADIUS = 0.3


@dataclass(frozen=True)
class Space(mma.Space):
    """Steps are measured in spans. A `geometric` variable's span follows it, so it moves by factors."""

    geometric: BoolArray = field(default_factory=lambda: np.zeros(0, bool))
    material: BoolArray = field(default_factory=lambda: np.zeros(0, bool))  # its weight is proportional to its span
    kinked: bool = False  # the constraints may have kinks; they must then be the same ones at every step
    curvature: Callable[[Array], Array] | None = None  # from multipliers to a known, convex part of the Hessian


@dataclass(frozen=True)
class State:
    trial: Array  # where to evaluate next
    base: Array  # the last accepted point
    spans: Array  # there
    step: Array  # from the base to the trial, in spans
    values: Array  # (functions,) at the base
    gradients: Array  # (functions, n) at the base, per span
    known: Array  # the part of the Hessian that the caller gave
    hessian: Array  # the rest
    predicted: Array  # (functions,) at the trial
    multipliers: Array  # (functions − 1,)
    keys: IntArray  # (functions − 1,)
    cuts: Cuts
    on_kink: bool = False  # a cut holds the step
    radius: float = _FIRST_RADIUS
    accepted: int = 0
    retreats: int = 0

    @property
    def x(self) -> Array:
        return self.trial


def start(x: Array) -> State:
    empty = np.zeros(0)
    return State(x, x, empty, empty, empty, empty, empty, empty, empty, empty, np.zeros(0, int), Cuts.none(len(x)))


def advance(state: State, values: Array, gradients: Array, space: Space, keys: IntArray) -> State:
    """Accepts `state.x` and proposes the next point. `keys` tells the constraints apart."""
    gradients = gradients * space.spans
    _, new, old = np.intersect1d(keys, state.keys, return_indices=True)
    prices = np.full(len(keys), 0.0 if state.accepted else 1 / max(len(keys), 1))
    prices[new] = np.minimum(state.multipliers[old], 10.0)
    known = np.outer(space.spans, space.spans) * (space.curvature(prices) if space.curvature else 0.0)
    cuts = Cuts.none(len(state.trial))
    if not state.accepted:
        hessian, radius = _first_hessian(gradients[0], space), _FIRST_RADIUS
    elif np.array_equal(state.trial, state.base):  # the functions have changed, not the point
        hessian = _first_hessian(gradients[0], space) if space.kinked else state.hessian
        radius = max(state.radius, 0.1)
    else:
        hessian = state.hessian if state.on_kink else _updated_hessian(state, gradients, known, space, keys)
        radius = state.radius if state.retreats > 1 else min(2 * state.radius, space.move)
        if space.kinked and np.array_equal(keys, state.keys):
            binding = np.flatnonzero(state.multipliers)
            cuts = state.cuts.joined(binding, 0 * state.step, state.values[1:], state.gradients[1:]).seen_from(
                state.step
            )
    base = replace(state, base=state.trial, spans=space.spans, values=values, gradients=gradients, keys=keys, cuts=cuts)
    base = replace(base, known=known, hessian=hessian, radius=radius, accepted=state.accepted + 1, retreats=0)
    return _propose(base, space)


def retreat(state: State, values: Array, space: Space, slopes: Callable[[], Array] | None = None) -> State | None:
    """None if `state.x`, with these values, is acceptable; otherwise another step from the same base.

    `slopes` gives the constraints' gradients at `state.x`, per span. Only kinked constraints need them.
    """
    if not state.accepted:
        return None
    before, promised, found = (mma.merit(at, 2 * state.multipliers) for at in (state.values, state.predicted, values))
    if before - found >= 0.02 * abs(before - promised):
        return None
    errors, length = values - state.predicted, float(np.abs(state.step).max())
    if space.kinked and slopes and np.isfinite(values).all():
        rows = np.flatnonzero((values[1:] > 0) & (errors[1:] > 0))
        state = replace(state, cuts=state.cuts.joined(rows, state.step, values[1:], slopes()))
        if (_linear(state, state.step) - state.predicted)[1:][rows].sum() > 0.7 * errors[1:][rows].sum():
            return _propose(replace(state, radius=0.85 * length, retreats=max(state.retreats, 1) + 1), space)
    if not state.retreats and np.isfinite(values).all():
        # The constraints' curvature may be all that is wrong: aim off by the error just seen.
        corrected = _propose(replace(state, values=state.values + np.append(0.0, errors[1:])), space)
        if np.abs(corrected.step - state.step).max() < 0.5 * length:
            return replace(state, trial=corrected.trial, step=corrected.step, retreats=1)
    return _propose(replace(state, radius=0.35 * length, retreats=max(state.retreats, 1) + 1), space)


def _first_hessian(objective_slopes: Array, space: Space) -> Array:
    floor = np.where(space.material, 1e-12, 1 / len(objective_slopes))
    return np.diag(np.maximum(np.abs(objective_slopes), floor))


def _updated_hessian(state: State, gradients: Array, known: Array, space: Space, keys: IntArray) -> Array:
    _, new, old = np.intersect1d(keys, state.keys, return_indices=True)
    weights = np.append(1.0, state.multipliers[old])
    change = weights @ (gradients[np.append(0, new + 1)] - state.gradients[np.append(0, old + 1)])
    change -= (known + state.known) @ state.step / 2
    # A bar that halves has half the curvature, and the update need not find that out.
    half = np.where(space.material, space.spans / state.spans, 1.0) ** 0.25
    hessian = state.hessian * np.outer(half, half)
    image = hessian @ state.step
    curvature, seen = state.step @ image, state.step @ change
    if curvature > 1e-14:
        share = 1.0 if seen >= 0.2 * curvature else 0.8 * curvature / (curvature - seen)
        change = share * change + (1 - share) * image
        hessian = hessian + np.outer(change, change) / (state.step @ change) - np.outer(image, image) / curvature
    hessian = hessian * np.outer(half, half)
    root = np.sqrt(np.abs(np.diag(hessian)))
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian / np.outer(root, root))[0] < 1e-9:
        return _first_hessian(gradients[0], space)
    return hessian


def _propose(state: State, space: Space) -> State:
    def distance(to: Array) -> Array:
        plain = (to - state.base) / state.spans
        return np.where(space.geometric, np.log1p(np.maximum(plain, -1 + 1e-12)), plain)

    low, high = distance(space.lower), distance(space.upper)
    least, most = np.clip(low, -state.radius, 0.0), np.clip(high, 0.0, state.radius)
    hessian = state.hessian + state.known + np.diag(1e-9 * np.diag(state.known))
    cuts, count = state.cuts, len(state.keys)
    values = np.append(state.values, cuts.levels(state.values[1:]))
    step, prices = elastic_step(hessian, values, np.vstack([state.gradients, cuts.slopes]), least, most, space.penalty)
    trial = state.base + state.spans * np.where(space.geometric, np.expm1(step), step)
    trial = np.where(step < low + 1e-9, space.lower, np.where(step > high - 1e-9, space.upper, trial))
    predicted = _linear(state, step)
    predicted[0] += 0.5 * step @ hessian @ step
    multipliers = prices[:count] + np.bincount(cuts.rows, prices[count:], count)
    on_kink = bool(prices[count:].sum() > 0.1 * prices.sum())
    return replace(state, trial=trial, step=step, predicted=predicted, multipliers=multipliers, on_kink=on_kink)


def _linear(state: State, step: Array) -> Array:
    values = state.values + state.gradients @ step
    np.maximum.at(values, state.cuts.rows + 1, state.cuts.levels(state.values[1:]) + state.cuts.slopes @ step)
    return values
