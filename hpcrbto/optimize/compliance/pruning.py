"""From an interior point, in which every bar has some area, to a truss that can be built and meets the limit.

Cutting thin bars off would leave the kinks that they hold as mechanisms. They are made dearer instead, and the
truss is optimised again: those that it can do without then vanish by themselves, and the rest are thickened.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcrbto.arrays import Array
from hpcrbto.optimize.compliance.candidates import Bars
from hpcrbto.optimize.compliance.interior import Point, Setting, WorkingSet, equivalent_cases, recentred

_THIN = (1e-3, 1e-4, 1e-5, 0.0)  # areas over the largest; the first that is affordable is used
_SURCHARGES = (4.0, 8.0, 16.0, 32.0)  # on thin bars, pass by pass
_TOLERANCE = 1e-5
_MAX_STEPS = 25


@dataclass(frozen=True)
class Layout:
    bars: Bars
    point: Point

    @property
    def spending(self) -> float:
        return float(self.point.spending.sum())

    def with_spending(self, spending: Array) -> "Layout":
        return Layout(self.bars, replace(self.point, spending=spending))


def pruned(setting: Setting, whole: Layout, allowance: float) -> Layout | None:
    """The cleanest truss found that meets the limit and spends at most `allowance`. Collective over the world."""
    core = _without_idle(setting, whole)
    for thin in _THIN:
        layout = feasible(setting, _without_thin(setting, core, thin))
        if layout and setting.machine.world.max(layout.spending) <= allowance:
            return layout
    return None


def feasible(setting: Setting, layout: Layout) -> Layout | None:
    """With the spending scaled, within its bounds, so that the limit is just met. Collective over the world."""
    spending, room = layout.point.spending, layout.bars.room
    with WorkingSet(layout.bars, setting) as working:
        scale, level, slope = 1.0, working.level(spending), -1.0
        for _ in range(30):  # the secant method, in logarithms
            if np.isinf(level) or 1 - 1e-7 <= level <= 1 - 1e-9:
                break
            change = float(np.clip(-np.log(level + 1e-8) / slope, -1, 1))
            scale, before = scale * np.exp(change), level
            level = working.level(np.minimum(scale * spending, room))
            slope = min(float(np.log(level / before)) / change, -1e-3)
    return layout.with_spending(np.minimum(scale * spending, room)) if level <= 1 + 1e-6 else None


def _without_thin(setting: Setting, layout: Layout, thin: float) -> Layout:
    for surcharge in _SURCHARGES:
        count, short = len(layout.bars), _shortfall(layout, thin) > 0
        if not setting.machine.world.max(float(short.any())):
            break
        layout = _without_idle(setting, _optimised(setting, layout, np.where(short, surcharge, 1.0)))
        if len(layout.bars) > 0.99 * count and surcharge > _SURCHARGES[0]:
            break
    layout = _without_idle(setting, _optimised(setting, layout, np.ones(len(layout.bars))))
    return layout.with_spending(layout.point.spending + _shortfall(layout, thin))


def _shortfall(layout: Layout, thin: float) -> Array:
    """The spending that each bar which could vanish lacks to have `thin` times the largest area."""
    bars, spending = layout.bars, layout.point.spending
    wanted = np.minimum(thin * ((spending + bars.least) / bars.unit_costs).max() * bars.unit_costs, bars.room / 2)
    return np.where(bars.least > 0, 0.0, np.maximum(wanted - spending, 0))


def _optimised(setting: Setting, layout: Layout, factors: Array) -> Layout:
    """With each bar's cost multiplied by its factor."""
    bars, point = layout.bars.dearer(factors), layout.point
    slackness = max(1e-3 * layout.spending, float(point.spending @ (factors - 1)))
    point = replace(
        point, spending=point.spending * factors, floor_duals=np.maximum(point.floor_duals, 1 - 1 / factors)
    )
    with WorkingSet(bars, setting) as working:
        best = review = working.review(recentred(bars, point, slackness, 0.1))
        for _ in range(_MAX_STEPS):
            if review.error < _TOLERANCE or not review.error < 1e3 * best.error:  # the latter: round-off has taken over
                break
            review = working.review(working.step(review, _TOLERANCE / 3))
            best = review if review.error < best.error else best
    return Layout(layout.bars, replace(best.point, spending=best.point.spending / factors))


def _without_idle(setting: Setting, layout: Layout) -> Layout:
    """Without the bars whose dual outweighs their spending, but for those that a load needs however thin."""
    bars, point = layout.bars, layout.point
    products = point.spending * point.floor_duals
    idle = (point.spending < 0.3 * point.floor_duals * point.spending.mean()) & (products < 30 * products.mean())
    for _ in range(4):
        idle = setting.machine.world.broadcast(idle)
        if not idle.any():
            break
        kept = Layout(bars.subset(~idle), point.subset(~idle))
        with WorkingSet(kept.bars, setting) as working:
            if working.level(kept.point.spending) < 1.05:
                return kept
        with WorkingSet(bars, setting) as working:  # a bar that keeps its force when it is thinned is needed
            displacements, flexibility = working.respond(np.where(idle, 1e-3, 1.0) * point.spending)
        modes = equivalent_cases(setting.demand.quantile.expansion(flexibility), point.price)
        idle &= ((bars.stretch @ (displacements @ modes)) ** 2).sum(axis=1) < 1e3
    return layout
