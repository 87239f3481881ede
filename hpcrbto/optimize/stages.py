"""From a task to an outcome, for every general strategy: find a layout, size it, prune it, and size it again."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcrbto.arrays import Array
from hpcrbto.optimize import trimming
from hpcrbto.optimize.descent import FEW_VARIABLES, Descent, descend, obstacles
from hpcrbto.optimize.formulation import Formulate
from hpcrbto.optimize.interface import Outcome, Task
from hpcrbto.optimize.problem import Problem
from hpcrbto.optimize.program import Program

MAX_ITERATIONS = 2000
_LAYOUT_STEPS = (60, 40, 30, 30, 30, 30)
_RELAXED, _SURCHARGE, _THIN = 0.1, 0.3, 0.05
_LAYOUT_CUT, _FINAL_CUT = 2e-3, 2e-4  # the shares of the weight that may be dropped at once


def continuum_refusal(task: Task, name: str) -> str | None:
    if task.problem.model.sizes.owned is None:
        return None
    return f"the strategy '{name}' sizes trusses and named design variables, and cannot lay out a continuum"


def solve(task: Task, *stages: Formulate) -> Outcome:
    """Later stages refine earlier ones. After a move of the targets, only the last is run again."""
    run = _Run(task, stages)
    earlier = task.previous.carry if task.previous and isinstance(task.previous.carry, Descent) else None
    if task.previous:
        program, state = run.sized(task.previous.problem, task.previous.x, stages[-1:], earlier)
    else:
        program, state = run.best_start()
    while state.converged and (smaller := trimming.trimmed(*_design(program, state), _FINAL_CUT, run.overload)):
        program, state = run.sized(*smaller, stages[-1:])
    return run.outcome(program, state)


class _Run:
    """Numbers the descents for the journal, and adds up their effort."""

    def __init__(self, task: Task, stages: Sequence[Formulate]) -> None:
        self._task, self._stages = task, stages
        self._limit = task.max_iterations or MAX_ITERATIONS
        self._descents: list[Descent] = []
        self._evaluations = 0

    def overload(self, problem: Problem, x: Array) -> float:
        formulation = self._stages[0](self._task, problem, True)
        load = formulation.overload(x)
        self._evaluations += formulation.evaluations
        return load

    def best_start(self) -> tuple[Program, Descent]:
        """A start from which the targets seem out of reach may be a poor one, so others are tried then."""
        tried = []
        for x in _starts(self._task.problem):
            problem, x = self._layout(self._task.problem, trimming.resized(self._task.problem, x, self.overload))
            tried.append(self.sized(problem, x, self._stages))
            if (not len(tried[-1][1].violated) and np.isfinite(tried[-1][1].values).all()) or not self._left:
                break
        return min(tried, key=lambda each: _shortfall(*each))

    def sized(
        self, problem: Problem, x: Array, stages: Sequence[Formulate], earlier: Descent | None = None
    ) -> tuple[Program, Descent]:
        for formulate in stages:
            program = Program(formulate(self._task, problem, False), x)
            start = earlier.x if earlier else program.formulation.extended(x)
            state = self._descend(program, "sizing", start, self._left, earlier)
            x = state.x[: program.size]
        return program, state

    def outcome(self, program: Program, state: Descent) -> Outcome:
        problem, x = _design(program, state)
        usable = bool(np.isfinite(state.values).all())
        blocking = obstacles(program, state) if len(state.violated) else None
        broken = [problem.constraints[row].name for row in state.violated if row < len(problem.constraints)]
        warnings = [f"the design violates constraint.{name}" for name in broken]
        if blocking is not None:
            warnings.append(_out_of_reach(self._task, state, blocking))
        elif not usable:
            warnings.append("no design was found at which the objective and the limit states are defined")
        elif not state.converged and not self._left:
            warnings.append(f"the optimiser stopped at its limit of {self._limit} iterations (optimize.max_iterations)")
        formulation = program.formulation
        formulation.assessments = formulation.evaluations = 0
        estimate = formulation.estimate(state.x, state.basis)
        return Outcome(
            problem,
            x,
            estimate,
            converged=state.converged and not broken and (blocking is not None or not len(state.violated)),
            assessments=sum(each.assessments for each in self._descents) + formulation.assessments,
            evaluations=sum(each.evaluations for each in self._descents) + formulation.evaluations + self._evaluations,
            reachable=blocking is None,
            warnings=tuple(warnings),
            carry=state,
        )

    @property
    def _left(self) -> int:
        return max(self._limit - sum(each.iterations for each in self._descents), 0)

    def _descend(self, program: Program, kind: str, x: Array, limit: int, earlier: Descent | None = None) -> Descent:
        self._descents.append(descend(program, f"{kind} {len(self._descents) + 1}", x, limit, earlier))
        return self._descents[-1]

    def _layout(self, problem: Problem, x: Array) -> tuple[Problem, Array]:
        """Rough rounds on relaxed limits. Thin bars pay a surcharge, so that of equal load paths few remain."""
        for number, steps in enumerate(_LAYOUT_STEPS):
            eased, many = trimming.relaxed(problem, x, _RELAXED), len(problem.model.sizes.start) > FEW_VARIABLES
            if not ((many and trimming.can_vanish(problem)) or (number == 0 and (many or eased is not problem))):
                break
            sizes = problem.design(x).sizes
            thin = _THIN * np.average(sizes, weights=sizes * trimming.weights(problem, x))
            prices = 1 + _SURCHARGE * thin / (thin + sizes) if number else 1.0
            program = Program(self._stages[0](self._task, eased, True), x, prices)
            state = self._descend(program, "layout", program.formulation.extended(x), min(steps, self._left // 2))
            x = state.x[: program.size]
            problem, x = trimming.trimmed(problem, x, _LAYOUT_CUT, self.overload) or (problem, x)
        return problem, x


def _design(program: Program, state: Descent) -> tuple[Problem, Array]:
    return program.problem, state.x[: program.size].copy()


def _starts(problem: Problem) -> Iterator[Array]:
    yield problem.start
    named = len(problem.named)
    lower, width = problem.lower[:named], (problem.upper - problem.lower)[:named]
    for share in (0.9, 0.5, 0.1) if named else ():
        x = np.concatenate([lower + share * width, problem.start[named:]])
        if not np.allclose(x[:named], problem.start[:named], rtol=1e-6, atol=0.0):
            yield x


def _shortfall(program: Program, state: Descent) -> tuple[int, float]:
    own = len(program.problem.constraints)
    violated = np.isin(state.stepper.keys, state.violated)
    if not np.isfinite(state.values).all():
        return own + 1, np.inf
    return int((state.violated < own).sum()), float(state.values[1:][violated & (state.stepper.keys >= own)].sum())


def _out_of_reach(task: Task, state: Descent, blocking: list[str]) -> str:
    aim = "reaches the target" if task.targets and state.beta is not None else "meets the limits"
    best = "" if state.beta is None else f" (β ≈ {state.beta:.2f} by the strategy's own estimate)"
    cause = f"What binds: {', '.join(blocking)}" if blocking else "No bound binds: the design variables cannot do more"
    return f"no design was found within the bounds that {aim}; this one comes closest{best}. {cause}"
