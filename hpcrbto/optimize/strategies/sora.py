"""Sequential optimisation and reliability assessment (Du and Chen 2004).

Each cycle finds the worst points, then optimises with them held fixed in standard normal space, which shifts a random
variable whose mean is designed by just the vector of that paper. Where the points hop from cycle to cycle, as
they do on a limit surface like a sphere, they are from then on found anew at every step.
"""

from dataclasses import dataclass

from hpcrbto.optimize.formulations.first_order import FirstOrder
from hpcrbto.optimize.general.stages import continuum_refusal, solve
from hpcrbto.optimize.interface import Outcome, Task


@dataclass(frozen=True)
class Options:
    pass


def refusal(task: Task, options: Options) -> str | None:
    return continuum_refusal(task, "sora")


def design(task: Task, options: Options) -> Outcome:
    return solve(task, Cycles)


class Cycles(FirstOrder):
    drift = 1e-3
    may_hasten = True
