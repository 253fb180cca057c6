"""From a problem, its options and a start to a run and its method."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cvxcomp.driver import recentring
from cvxcomp.driver.cache import Memory, Prepared, Splits
from cvxcomp.driver.convex import convex_solve
from cvxcomp.driver.loop import Driver
from cvxcomp.driver.repair import defined_start, projected_start
from cvxcomp.errors import ModelError, OptionError
from cvxcomp.ingredients.merit import Merit
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.methods import presets
from cvxcomp.methods.plan import Plan, Start, Traits, obstacle_to_path, plan
from cvxcomp.methods.presets import Method
from cvxcomp.model.composite import Composite
from cvxcomp.model.convexity import convex_as_written, has_product
from cvxcomp.model.coordinates import USERS, Coordinates
from cvxcomp.model.domains import with_closed_domain
from cvxcomp.model.scaling import Scale
from cvxcomp.model.split import Choices, require_symmetry
from cvxcomp.model.start import sampled_start, seeded_start
from cvxcomp.naming import quote
from cvxcomp.options import PLANNED, TAKES_PROX, Options
from cvxcomp.outer.generic import Generic
from cvxcomp.subproblem import prox
from cvxcomp.subproblem.choice import PMM, PROX, Choice, choose, needs_prox, takes_all_cones
from cvxcomp.subproblem.solver import Solver, Tally


def choices_for(options: Options) -> Choices:
    return Choices(keep_convex=options.keep_convex or options.algorithm == "accelerated")


def choose_backend(model: Composite, options: Options) -> Choice:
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
        return Choice((PROX,), "a nonconvex term is known by its prox alone")
    if options.algorithm == "pmm":
        return choose(model, PMM, False, True, True)._replace(why="the algorithm is its own solver")
    named = options.algorithm not in PLANNED
    # Under a named algorithm, a prox step in place of an exact least-squares term would be another method.
    first_order = (options.algorithm in TAKES_PROX and not model.h.scalar.q.any()) if named else options.rule is None
    first_order = first_order and options.algorithm != "barrier"
    return choose(model, options.solver, first_order, options.algorithm != "trust-region", named)


class Setup:
    """`given` is the start in the user's numbers, with NaN where there is none.

    `plain` is the first split, in those numbers. `prepared` is the split for the present `choices`.
    """

    def __init__(self, splits: Splits, prepared: Prepared, given: Array, options: Options) -> None:
        self.splits, self.given, self.options = splits, given, options
        self.plain = self.prepared = prepared
        self.choices, self.tally = choices_for(options), Tally()
        self.other_starts = _other_starts(prepared.model, given, options.seed)
        self.plan: Plan | None = None  # of the present run, unless its algorithm is one from a paper
        self.swapped = False  # whether it is to begin by the method that is not the usual one for the model
        self._warm = False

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
        if memory and self.options.warm_start and np.array_equal(memory.x, given):
            self._move_to(memory.scale.model.layout.coordinates)
            if memory.scale.model is self.prepared.model and memory.scale.enabled == self._scaled:
                return self._run_at(self.choices.coordinates.from_user(given), memory.y, memory)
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
        self, x: Array, y: Array | None = None, memory: Memory | None = None, seeded: bool = False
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
        self._warm = y is not None and y.size == model.m
        merit = Merit(memory.scale if memory else Scale(model, point, self._scaled), options.penalty)
        if memory:
            merit.set_penalty(memory.penalty)
        elif y is not None and self._warm:
            merit.raise_penalty_for(y)
        solver = Solver(choose_backend(model, options), options.solver_opts, prepared.workspace, self.tally)
        convex = model.affine and model.h.convex
        general = options.algorithm == "auto" and solver.backend != PROX and not memory
        convex = convex or (general and self._convex_beyond_h(model))
        run = Run(point, merit, solver, options.tol, convex, y if self._warm else None)
        return run, self.method(run)

    def method(self, run: Run) -> Method:
        options = self.options
        if options.algorithm not in PLANNED:
            return presets.PRESETS[options.algorithm](run, options)
        traits = self.traits(run)
        if options.algorithm == "barrier" and self.plan is None and (obstacle := obstacle_to_path(traits, options)):
            raise OptionError(f'algorithm="barrier" does not suit this model, as {obstacle}. Leave algorithm out.')
        start = Start.WARM if self._warm else Start.RESPLIT if self.reformulated else Start.COLD
        self.plan = plan(traits, options, start, self.swapped)
        return presets.default(run, options, self.plan, partial(convex_solve, self.splits, run))

    def traits(self, run: Run) -> Traits:
        """With `keep_convex` the convex parts are in h already, and a convex solve would add nothing."""
        convex = run.convex and (run.model.affine or not self.options.keep_convex)
        return Traits.of(run.model, run.solver.choice, convex)

    def enter(self, driver: Driver) -> None:
        """Bring the driver's start into X, unless its first step will."""
        run, options = driver.run, self.options
        # A convex model needs no projection before its one solve, unless a limit rules that solve out.
        direct = run.convex and options.algorithm == "auto" and run.solver.backend != PROX
        if not (
            self._warm or driver.method.starts_anywhere or (direct and 0 not in (options.max_iter, options.time_limit))
        ):
            seeded = bool(np.isnan(self.given).any())
            if point := projected_start(run.iterate.point, run.scale, run.solver, options.tol, seeded, options.seed):
                driver.restart_at(point)
                driver.begin(run, self.method(run))

    def restart(self, driver: Driver, given: Array) -> None:
        """Make the driver begin again, from a start in the user's numbers."""
        self._hand_over(driver, *self.start(given))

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
        if not model.h.convex or model.kinks.linearised or model.tape.has_negative_side:
            return False
        if largest(model.penalised & model.scalar & ~model.h.one_sided):  # a nonlinear equality
            return False
        return not has_product(model.tape.ops) and convex_as_written(self.splits.objective, self.splits.constraints)


def _other_starts(model: Composite, given: Array, seed: int) -> Iterator[Array]:
    """Starts that differ in the entries that the user left open, or else in those that are zero."""
    if (unset := np.isnan(given)).any():
        yield np.where(unset, -seeded_start(model, given, seed), given)
    elif (unset := given == 0).any():
        yield seeded_start(model, np.where(unset, np.nan, given), seed)
    if unset.any():
        yield np.where(unset, sampled_start(model, np.ones(given.size), np.random.default_rng(seed)), given)
