"""Topology optimisation of an elasto-plastic continuum by gradients.

It is the descent and the delivery of `layout`. The collapse load's derivative is each cell's dissipation in the
mechanism, and that of a displacement in the plastic range comes from an adjoint.
"""

from dataclasses import dataclass
from functools import partial

from hpcrbto.arrays import IntArray
from hpcrbto.models.offers.layout import Domain
from hpcrbto.models.offers.plasticity import Plasticity
from hpcrbto.optimize.interface import Outcome, Task
from hpcrbto.optimize.layout.demands import Reliable
from hpcrbto.optimize.layout.sectors import Sectors, first_points
from hpcrbto.optimize.layout.surfaces import Guesses, Surface
from hpcrbto.optimize.problem import Instance
from hpcrbto.optimize.strategies import layout


@dataclass(frozen=True)
class Options:
    pass


def refusal(task: Task, options: Options) -> str | None:
    if task.problem.model.offer(Plasticity) is None:
        return "the material does not yield"
    return layout.refusal(task, layout.Options())


def design(task: Task, options: Options) -> Outcome:
    return layout.lay_out(task, _BySectors(task.targets))


class _BySectors(Reliable):
    def surface(self, instance: Instance, domain: Domain, owned: IntArray, guesses: Guesses | None) -> Surface:
        sectors = partial(Sectors, instance, spread=domain.whole, owned=owned)
        beta = max(target.beta for target in self.targets)
        return sectors(guesses.points if guesses else first_points(instance, beta, sectors))
