"""Verdicts, manifolds and derivatives far from the origin and in narrow valleys, against centred twins."""

from itertools import cycle, product

import cvxpy as cp
import numpy as np
import origins
import pytest
from origins import AXES, CURVES, LOSSES, STARTS, minimised

import cvxcomp as cc

T = 1.73e9


def with_starts(*axes):
    """Every combination, each with one of the starts in turn."""
    return [(*case, start) for case, start in zip(product(*axes), cycle(STARTS))]


def assert_least(problem, least, **options):
    """The value is taken from the user's own numbers, whose rounding is what the tolerance allows for."""
    assert cc.solve(problem, **options).status == "optimal"
    assert problem.objective.value == pytest.approx(least, rel=2e-4)


@pytest.mark.parametrize(("axis", "loss", "start"), with_starts(AXES, LOSSES))
def test_a_line(axis, loss, start):
    assert_least(*origins.trend(axis, loss, start, 0))


@pytest.mark.parametrize("algorithm", ["sqp", "prox-linear", "gauss-newton", "trust-region"])
def test_a_line_under_a_named_algorithm(algorithm):
    assert_least(*origins.trend("unix", "squares", "zero", 1), algorithm=algorithm)


@pytest.mark.parametrize(("loss", "start"), with_starts(LOSSES))
@pytest.mark.parametrize(("axis", "degree"), [("years", 2), ("years", 3)])
def test_a_polynomial(axis, degree, loss, start):
    assert_least(*origins.trend(axis, loss, start, 2, degree))


@pytest.mark.parametrize(("condition", "loss", "start"), with_starts([1e7, 1e10], LOSSES))
def test_variables_mixed_by_an_ill_conditioned_matrix(condition, loss, start):
    assert_least(*origins.mixed(condition, loss, start, 3))


@pytest.mark.parametrize(("axis", "family", "start"), with_starts(AXES, ["logistic", "poisson"]))
def test_a_generalised_linear_model(axis, family, start):
    assert_least(*origins.regression(axis, family, start, 4))


@pytest.mark.parametrize(("axis", "curve", "spelling"), list(product(AXES, CURVES, ["difference", "apart"])))
def test_the_time_of_an_event(axis, curve, spelling):
    assert_least(*origins.event(axis, curve, "linear", 5, spelling))


@pytest.mark.parametrize(("axis", "loss", "start"), with_starts(["northing", "unix"], ["linear", "huber"]))
def test_a_position(axis, loss, start):
    assert_least(*origins.position(axis, loss, start, 6))


@pytest.mark.parametrize("loss", ["squares", "huber", "l1", "largest"])
@pytest.mark.parametrize("local", [False, True])
def test_a_survey(loss, local):
    assert_least(*origins.survey("northing", loss, 8, local))


@pytest.mark.parametrize(("axis", "slack", "start"), with_starts(AXES, [1, -1]))
def test_a_schedule(axis, slack, start):
    problem, least = origins.schedule(axis, start, 7, slack)
    if slack > 0:
        assert_least(problem, least)
    else:
        assert cc.solve(problem).status == "infeasible"


@pytest.mark.parametrize("gap", [3.0, 1e-3])
@pytest.mark.parametrize("cost", [lambda t: 0, lambda t: t, lambda t: cp.square(t - T)])
def test_a_deadline_before_its_release(gap, cost):
    t = cp.Variable()
    assert cc.solve(minimised(cost(t), [t >= T + gap, t <= T])).status == "infeasible"


def test_constraints_that_differ_by_the_rounding_of_their_data_are_feasible():
    x = cp.Variable(2)
    sums = [x == T + np.array([0.1, 0.7]), cp.sum(x) == 2 * T + 0.8, x[1] - x[0] == 0.6]
    assert_least(minimised(cp.sum_squares(x - T), sums), 0.5)


@pytest.mark.filterwarnings("ignore::cvxcomp.AccuracyWarning")
def test_shares_that_are_rounded_to_ten_digits_are_feasible():
    X, demands = cp.Variable((3, 3), nonneg=True), [0.2, 0.3, 0.5]
    costs = np.random.default_rng(0).random((3, 3))
    problem = minimised(cp.sum(cp.multiply(costs, X)), [cp.sum(X, 0) == 0.3333333333, cp.sum(X, 1) == demands])
    assert cc.solve(problem).value == pytest.approx(problem.solve(cp.HIGHS))


def test_a_python_function_of_a_unix_time():
    t = T + np.linspace(-4, 4, 40)
    pulse, centre = cc.function(lambda c: np.exp(-((t - c) ** 2))), cp.Variable(value=T)
    assert cc.solve(minimised(cp.sum_squares(pulse(centre) - np.exp(-((t - T - 0.375) ** 2))))).status == "optimal"
    assert centre.value - T == pytest.approx(0.375, abs=1e-5)


@pytest.mark.parametrize("origin", [0.0, 2460310.5, T, 1e3 * T])
def test_the_manifold_and_the_derivative_of_a_quantile(origin):
    t, times = cp.Variable(), cp.Parameter(5, value=origin + np.array([4.0, 0, 9, 1, 6]))
    misfit = cp.norm1(t - times)
    result = cc.solve(minimised(misfit - 2 * t))
    assert t.value == origin + 6 and list(result.manifold[misfit].active) == [4]
    assert result.jacobian(t, times) == pytest.approx([0, 0, 0, 0, 1])


@pytest.mark.parametrize("axis", AXES)
def test_the_derivatives_and_the_error_bar_of_a_slope_in_a_loop(axis):
    (origin, span), rng = AXES[axis], np.random.default_rng(0)
    t, y, (level, slope) = origin + span * rng.random(20), cp.Parameter(20), (cp.Variable(), cp.Variable())
    problem, u = minimised(cp.sum_squares(level + slope * t - y)), t - origin - np.mean(t - origin)
    for rise in (1.0, -40.0, 0.01):
        y.value = rise * u / span + rng.normal(size=20)
        result, (line, (squares,), *_) = cc.solve(problem), np.polyfit(u, y.value, 1, full=True)
        assert slope.value == pytest.approx(line[0], rel=1e-6)
        assert result.jacobian(slope, y) == pytest.approx(u / (u @ u), rel=1e-5, abs=1e-7 / span)
        assert result.standard_error(slope) == pytest.approx(np.sqrt(squares / 18 / (u @ u)), rel=1e-5)


@pytest.mark.parametrize("loss", ["squares", "l1", "soft_l1"])
@pytest.mark.parametrize(("axis", "degree"), [("unix", 2), ("unix", 3), ("julian", 3)])
@pytest.mark.filterwarnings("ignore::cvxcomp.AccuracyWarning")
def test_an_answer_that_rounding_hides_is_not_called_optimal(axis, degree, loss):
    result = cc.solve(origins.trend(axis, loss, "one", 2, degree)[0])
    assert result.status != "optimal" and "terms of c cancel" in result.reason and "centre" in result.reason


def test_steps_follow_the_valley_of_a_long_chain():
    """Positions from accelerations, whose weights differ as those of a pose graph do."""
    rng, n = np.random.default_rng(0), 400
    accelerations, weights, x = rng.normal(size=n) / n, 10 ** rng.uniform(0, 2, n), cp.Variable(n + 2)
    x.value = np.ones(n + 2)
    misfit = cp.multiply(weights, cc.sinh(cp.diff(x, 2) - accelerations))
    result = cc.solve(minimised(cp.sum_squares(misfit) + cp.sum_squares(x[:2])))
    assert result.status == "optimal" and result.iterations <= 20
    assert x.value[2:] == pytest.approx(accelerations.cumsum().cumsum(), abs=1e-6)


@pytest.mark.parametrize(("axis", "start"), with_starts(AXES))
@pytest.mark.parametrize("cost", ["span", "squares"])
def test_jobs_whose_objective_reads_the_times_themselves(axis, start, cost):
    (origin, span), n = AXES[axis], 5
    lengths, releases = span * np.array([3, 5, 2, 6, 1]) / 16, span * np.array([0, 1, 5, 6, 20]) / 16
    t = cp.Variable(n, value=None if STARTS[start] is None else np.full(n, STARTS[start]))
    goal = cp.max(t + lengths) - cp.min(t) if cost == "span" else cp.sum_squares(t) / origin
    order = [t >= origin + releases, cp.diff(t) >= lengths[:-1]]
    assert cc.solve(minimised(goal, order)).status == "optimal"
    assert (np.diff(t.value) >= lengths[:-1] - 1e-6 * span).all()
    assert cost != "span" or goal.value == pytest.approx(lengths.sum(), rel=1e-6)
    assert cc.solve(minimised(goal, [*order, t[1] <= origin + span / 16])).status == "infeasible"


@pytest.mark.parametrize("origin", [2460310.5, T, 1e3 * T])
def test_the_manifold_of_a_box_around_parameters(origin):
    x = cp.Variable(3, bounds=[origin, origin + 50])
    wishes = cp.Parameter(3, value=origin + np.array([-4.0, 1, 48]))
    assert list(cc.solve(minimised(cp.sum_squares(x - wishes))).manifold[x].active) == [0]


@pytest.mark.parametrize("origin", [2460310.5, T, 1e3 * T])
@pytest.mark.parametrize("python", [False, True])
def test_a_peak_moves_with_its_clock(origin, python):
    u, clock, centre = np.linspace(0, 400, 25), cp.Parameter(value=origin), cp.Variable(value=origin + 200)
    y = np.exp(-(((u - 170) / 70) ** 2)) + 0.02 * np.random.default_rng(0).normal(size=25)

    def peak(centre, clock, library=np):
        return library.exp(-(((clock - centre + u) / 70) ** 2))

    result = cc.solve(
        minimised(cp.sum_squares((cc.function(peak)(centre, clock) if python else peak(centre, clock, cp)) - y))
    )
    assert centre.value - origin == pytest.approx(170, abs=2)
    assert result.jacobian(centre, clock) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("curve", ["cooling", "growth", "circle"])
@pytest.mark.filterwarnings("ignore::cvxcomp.AccuracyWarning")
def test_a_curved_valley_is_followed_or_not_called_optimal(curve, seed):
    """From starts that are hopelessly far off. The noise bounds the least value."""
    noise, u = 0.02 * np.random.default_rng(seed).normal(size=30), np.linspace(0, 1, 30)
    a, b, c = (cp.Variable(value={"cooling": None, "growth": 1.0, "circle": 0.0}[curve]) for _ in "abc")
    if curve == "cooling":
        misfit = cp.exp(a + b * (T + 500 * u)) + c - 4 * np.exp(-3 * u) - 1
    elif curve == "growth":
        misfit = a * cp.exp(b * (1990 + 29 * u)) - 3 * np.exp(u)
    else:
        misfit = cp.sqrt((4e5 + 5 * np.cos(5 * u) - a) ** 2 + (5e6 + 5 * np.sin(5 * u) - b) ** 2) - c
    result = cc.solve(minimised(cp.sum_squares(misfit - noise)), max_iter=300)
    assert result.status != "optimal" or result.value <= noise @ noise


def test_the_largest_residuals_of_a_line():
    rng, (a, b) = np.random.default_rng(0), (cp.Variable(value=0.0) for _ in "ab")
    u = np.sort(40 * rng.random(30))
    y = 2 + 0.3 * u + 0.3 * rng.normal(size=30)
    far, near = (minimised(cp.sum_largest(cp.abs(a + b * t - y), 4)) for t in (T + u, T + u - T))
    least, a.value, b.value = near.solve(cp.HIGHS), 0.0, 0.0
    assert_least(far, least)
