"""From a problem, its options and a start to a run and its method."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxcomp.driver import recentring
from cvxcomp.driver.cache import Prepared, Splits
from cvxcomp.driver.convex import convex_solve
from cvxcomp.driver.loop import Driver
from cvxcomp.driver.repair import defined_start, projected_start
from cvxcomp.driver.stages import Stages
from cvxcomp.driver.warm_start import Memory
from cvxcomp.errors import ModelError, OptionError
from cvxcomp.ingredients.evaluation import Poles
from cvxcomp.ingredients.merit import Merit
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import NO_INDEX, Array
from cvxcomp.methods import fit, presets, warm
from cvxcomp.methods.plan import TAKES_PROX, Kind, Known, obstacle_to_path, plan
from cvxcomp.methods.presets import Method
from cvxcomp.methods.traits import traits_of
from cvxcomp.model.composite import Composite
from cvxcomp.model.convexity import convex_as_written, has_product
from cvxcomp.model.coordinates import USERS, Coordinates
from cvxcomp.model.domains import with_closed_domain
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.model.split import Choices, require_symmetry
from cvxcomp.model.start import seeded_start
from cvxcomp.naming import quote
from cvxcomp.options import Options
from cvxcomp.outer.generic import Generic
from cvxcomp.subproblem import prox
from cvxcomp.subproblem.choice import PMM, PROX, check_solver, needs_prox, takes_all_cones
from cvxcomp.subproblem.solver import Solver, Tally


def choices_for(options: Options) -> Choices:
    return Choices(keep_convex=options.keep_convex or options.algorithm == "accelerated")


def check_suitability(model: Composite, options: Options) -> None:
    """Raise unless some back end that the options allow can take the model."""
    if term := needs_prox(model):
        if other := prox.obstacle(model):
            raise ModelError(
                f"The nonconvex proximable term {quote(term.source)} needs a model of smooth terms and prox-friendly "
                f"terms on variables of their own, and {quote(other.source)} is none. Put bounds into the prox."
            )
        if options.algorithm not in TAKES_PROX or options.solver not in (None, PROX):
            raise OptionError(
                f"The nonconvex proximable term {quote(term.source)} needs prox steps. Leave solver out, and choose "
                f"an algorithm among {', '.join(TAKES_PROX)}."
            )
    elif solver := PMM if options.algorithm == "pmm" else options.solver:
        check_solver(model, solver, quadratic=options.algorithm != "trust-region")


class Start(NamedTuple):
    """How an attempt begins. x holds the user's numbers, with NaN where there is none."""

    x: Array
    swapped: bool = False  # whether by the stage that is not the usual first one
    crosses_poles: bool = False
    keeping: int = 0  # how often phase one has ended in a trap


class Setup:
    """`given` is the user's start, and `plain` is the first split, in the user's numbers.

    `prepared` is the split for the present `choices`. `traits` and `plan` are those of the present run.
    """

    def __init__(self, splits: Splits, prepared: Prepared, given: Array, options: Options) -> None:
        self.splits, self.given, self.options = splits, given, options
        self.plain = self.prepared = prepared
        self.choices, self.tally = choices_for(options), Tally()
        self.attempt, self._poles = Start(given), Poles()

    @property
    def first_start(self) -> Array:
        return seeded_start(self.plain.model, self.given, self.options.seed)

    @property
    def reformulated(self) -> bool:
        """Whether the split differs from the first by more than its coordinates."""
        return self.choices.remedial or self.choices.keep_convex != choices_for(self.options).keep_convex

    def start(self, given: Array) -> tuple[Run, Method]:
        """The run and its method at a start in the user's numbers."""
        memory, self.plain.memory = self.plain.memory, None
        if memory and self.options.warm_start and (sources := memory.sources(given)) is not None:
            self._move_to(memory.scale.model.layout.coordinates)
            if memory.scale.model is self.prepared.model and memory.scale.enabled == self._scaled:
                return self._run_at(self.choices.coordinates.from_user(given), last=(memory, sources))
        self._move_to(USERS)
        model = self.prepared.model
        x = seeded_start(model, given, self.options.seed)
        if move := recentring.at_start(model, x):
            self._move_to(move.coordinates)
        return self._run_at(move.x if move else x, seeded=x is not given)

    def resume(self, move: recentring.Move) -> tuple[Run, Method]:
        """The same at a point in given coordinates."""
        self._move_to(move.coordinates)
        return self._run_at(move.x)

    def _move_to(self, coordinates: Coordinates) -> None:
        if coordinates is not self.choices.coordinates:
            self._split(replace(self.choices, coordinates=coordinates))

    def _split(self, choices: Choices) -> None:
        self.choices, self.prepared = choices, self.splits.get(choices)

    @property
    def _scaled(self) -> bool:
        return self.options.scale and self.options.algorithm != "accelerated"  # its constants are Euclidean

    def _run_at(
        self, x: Array, y: Array | None = None, seeded: bool = False, last: tuple[Memory, Array] | None = None
    ) -> tuple[Run, Method]:
        """The run from x, in the present coordinates, once that is moved to where the model is defined."""
        options, prepared, model = self.options, self.prepared, self.prepared.model
        clipped = np.minimum(np.maximum(model.padded(x), model.bounds.lower), model.bounds.upper)
        model.tape.keep_sides(None if seeded else clipped)
        if any(isinstance(part, Generic) and not part.homogeneous for part in model.h.parts):
            usual = self.splits.get(Choices(coordinates=self.choices.coordinates))  # only the tape knows the domains
            x = defined_start(usual.model, x, options.seed).x
        point = defined_start(model, x, options.seed)
        require_symmetry(model, point.x)
        check_suitability(model, options)
        memory, rows = (last[0], last[0].rows(point, last[1])) if last else (None, NO_INDEX)
        y = memory.y[rows] if memory else y
        y = y if y is not None and y.size == model.m else None
        convex = (model.affine and model.h.convex) or (not memory and self._convex_beyond_h(model))
        known = Known.MULTIPLIERS if y is not None else Known.STALL if self.reformulated else Known.NOTHING
        known = Known.SOLUTION if memory else known
        self.traits = traits_of(model, convex)
        self.plan = plan(self.traits, options, known, self.attempt.swapped)
        if memory:
            merit = Merit(memory.scale, options.penalty, memory.penalty)
        else:
            merit = Merit(Scale(model, point, self._scaled), options.penalty)
            merit.cover(np.zeros(model.m) if y is None else y)
        solver = Solver(self.plan.choice, options.solver_opts, prepared.workspace, self.tally)
        rough = None
        if memory and self.plan.first is Kind.NEWTON and options.max_iter:
            rough = warm.residuals_of_start(point, memory.y[rows], memory.pattern[rows], merit.scale, options.tol)
        elif self.plan.first is Kind.FIT and options.max_iter:
            rough = fit.residuals_of_start(point, merit.scale, options.tol)
        run = Run(point, merit, solver, options.tol, convex, self._poles, y, rough)
        return run, self._method(run)

    def _method(self, run: Run) -> Method:
        if not self.plan.stages:
            return presets.PRESETS[self.options.algorithm](run, self.options)
        return Stages(
            run, self.options, self.plan, partial(convex_solve, self.splits, run), self.attempt.keeping
        ).method()

    def require_path(self) -> None:
        if self.options.algorithm == "barrier" and (obstacle := obstacle_to_path(self.traits, self.options)):
            raise OptionError(f'algorithm="barrier" does not suit this model, as {obstacle}. Leave algorithm out.')

    def enter(self, driver: Driver) -> None:
        """Bring the driver's start into X, unless its first step will."""
        run, options = driver.run, self.options
        # A convex model needs no projection before its one solve, unless a limit rules that solve out.
        direct = run.convex and options.algorithm == "auto" and self.plan.first is not Kind.PROX
        if (
            self.plan.warm
            or self.plan.first is Kind.PATH
            or (direct and 0 not in (options.max_iter, options.time_limit))
        ):
            return
        seeded = bool(np.isnan(self.given).any())
        if point := projected_start(run.iterate.point, run.scale, run.solver, options.tol, seeded, options.seed):
            self.begin_at(driver, point)

    def begin_at(self, driver: Driver, point: Point) -> None:
        """Make the driver's run go on from a point with fresh units, and with a method that has learnt nothing."""
        driver.restart_at(point)
        driver.begin(driver.run, self._method(driver.run))

    def restart(self, driver: Driver, attempt: Start) -> None:
        """Make the driver begin again."""
        self.attempt, self._poles = attempt, Poles(attempt.crosses_poles)
        self._hand_over(driver, *self.start(attempt.x))

    def go_on(self, driver: Driver, choices: Choices, x: Array, y: Array | None = None) -> None:
        """Make the driver go on in another split, from x in its coordinates."""
        self._split(choices)
        self._hand_over(driver, *self._run_at(x, y))

    def _hand_over(self, driver: Driver, run: Run, method: Method) -> None:
        driver.begin(run, method)
        driver.history.describe(run.model)
        self.enter(driver)

    def refined(self, run: Run) -> Choices | None:
        """Choices that keep exact what the run is stuck on, if there are any."""
        model, choices = run.model, self.choices
        if run.convex and not (model.affine or choices.keep_convex) and takes_all_cones(run.solver.choice):
            return replace(choices, keep_convex=True)  # a duality gap can certify what singular slopes do not
        adjoints = run.iterate.point.trace.adjoints(run.iterate.y)
        pulling = {op.number: adjoints[model.tape.place(op)] > 0 for op in model.kinks.undecided}
        pulling = {number: entries for number, entries in pulling.items() if entries.any()}
        same = pulling.keys() == choices.exact_kinks.keys() and all(
            np.array_equal(entries, choices.exact_kinks[number]) for number, entries in pulling.items()
        )
        if not same:
            return replace(choices, exact_kinks=pulling)
        return replace(choices, domains=True) if not choices.domains and with_closed_domain(model.tape.ops) else None

    def _convex_beyond_h(self, model: Composite) -> bool:
        if (
            self.options.algorithm != "auto"
            or not all(part.convex for part in model.h.parts[1:])
            or model.kinks.linearised
            or model.tape.has_negative_side
        ):
            return False
        if (model.penalised & model.scalar & ~model.h.one_sided).any():  # a nonlinear equality
            return False
        return not has_product(model.tape.ops) and convex_as_written(self.splits.objective, self.splits.constraints)
