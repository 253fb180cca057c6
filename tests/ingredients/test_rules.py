"""Step rules of the user's."""

import cvxpy as cp
import numpy as np
import pytest

import cvxcomp as cc


class Nonmonotone(cc.StepRule):
    def __init__(self):
        self.seen, self.asked = [], []

    def accepts(self, trial):
        self.seen.append(trial.before)
        self.asked.append("accepts")
        return max(self.seen[-5:]) - trial.after >= 0.1 * trial.predicted

    def next_mu(self, trial, accepted):
        self.asked.append("next_mu")
        return trial.mu / 2 if accepted else trial.mu * 4


def valley(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


def valley_problem():
    x = cp.Variable(2, value=[-1.2, 1.0])
    return x, cp.Problem(cp.Minimize(cp.norm1(cp.hstack(valley(x)))))


def test_a_nonmonotone_rule_matches_a_loop_by_hand():
    result = cc.solve(valley_problem()[1], algorithm="prox-linear", rule=(rule := Nonmonotone()), mu=1, scale=False)
    assert result.status == "optimal" and rule.asked == ["accepts", "next_mu"] * (len(result.history) - 1)

    x, mu, seen, d, rises = np.array([-1.2, 1.0]), 1.0, [], cp.Variable(2), 0
    for row in result.history[1:-1]:
        model = cp.norm1(np.array(valley(x)) + np.array([[-20 * x[0], 10], [-1, 0]]) @ d)
        cp.Problem(cp.Minimize(model + mu / 2 * cp.sum_squares(d))).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=0)
        before, after = np.abs(valley(x)).sum(), np.abs(valley(x + d.value)).sum()
        seen.append(before)
        accepted = max(seen[-5:]) - after >= 0.1 * (before - model.value)
        assert (row.accepted, row.mu) == (accepted, mu)
        assert [row.objective, row.step_size] == pytest.approx([after, np.linalg.norm(d.value)], abs=1e-6)
        assert row.ratio == pytest.approx((before - after) / (before - model.value), abs=1e-4)
        x, mu, rises = x + accepted * d.value, mu / 2 if accepted else mu * 4, rises + (accepted and after > before)
    assert rises and not all(row.accepted for row in result.history)


@pytest.mark.parametrize("algorithm", ["auto", "sqp", "gauss-newton"])
def test_every_method_on_mu_obeys_a_rule(algorithm):
    x, problem = valley_problem()
    result = cc.solve(problem, algorithm=algorithm, rule=(rule := Nonmonotone()), mu=1)
    assert result.status == "optimal" and x.value == pytest.approx([1, 1])
    first, second = result.history[1:3]
    assert rule.seen and second.mu == (0.5 if first.accepted else 4)


def test_the_base_rule_is_that_of_prox_linear():
    runs = [cc.solve(valley_problem()[1], algorithm="prox-linear", rule=rule) for rule in (None, cc.StepRule())]
    assert [row.objective for row in runs[0].history] == [row.objective for row in runs[1].history]


def test_no_rule_can_accept_a_point_outside_the_domain():
    class Always(cc.StepRule):
        def accepts(self, trial):
            return True

    x = cp.Variable(value=9.0)
    problem = cp.Problem(cp.Minimize(cp.abs(cp.log(x))))
    result = cc.solve(problem, algorithm="prox-linear", rule=Always(), mu=1e-3, scale=False)
    assert not result.history[1].accepted and x.value == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "answer", "message"),
    [
        ("accepts", lambda *_: 1 / 0, "Faulty.accepts raised ZeroDivisionError"),
        ("accepts", lambda *_: np.nan, "Faulty.accepts must return True or False"),
        ("accepts", lambda *_: None, "Faulty.accepts must return True or False"),
        ("accepts", lambda *_: np.ones(2, bool), "Faulty.accepts must return True or False"),
        ("next_mu", lambda *_: np.nan, "Faulty.next_mu must return a positive"),
        ("next_mu", lambda *_: -1.0, "Faulty.next_mu must return a positive"),
        ("next_mu", lambda *_: np.ones(2), "Faulty.next_mu must return a positive"),
    ],
)
def test_a_faulty_rule_is_named_and_changes_nothing(name, answer, message):
    x, problem = valley_problem()
    with pytest.raises(cc.OptionError, match=message):
        cc.solve(problem, algorithm="prox-linear", rule=type("Faulty", (cc.StepRule,), {name: answer})())
    assert list(x.value) == [-1.2, 1.0] and problem.status is None


@pytest.mark.parametrize(
    "options", [{"rule": Nonmonotone}, {"algorithm": "trust-region"}, {"algorithm": "pmm"}, {"sigma": 0.1}]
)
def test_a_rule_that_cannot_apply_is_refused(options):
    with pytest.raises(cc.OptionError, match="rule"):
        cc.solve(valley_problem()[1], **{"rule": Nonmonotone()} | options)


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize(("algorithm", "mu"), [("prox-linear", 1), ("gauss-newton", 1), ("sqp", 0.03)])
def test_the_first_mu_is_the_documented_one(algorithm, mu, scale):
    assert cc.solve(valley_problem()[1], algorithm=algorithm, scale=scale).history[1].mu == mu


@pytest.mark.parametrize("algorithm", ["prox-linear", "gauss-newton", "sqp", "auto"])
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize(
    ("methods", "blamed"),
    [
        ({"accepts": lambda self, trial: False}, "Stubborn.accepts"),
        ({"accepts": lambda self, trial: False, "next_mu": lambda self, trial, accepted: 1.0}, "Stubborn.next_mu"),
    ],
)
def test_a_stall_that_a_rule_causes_is_laid_to_the_rule(algorithm, constrained, methods, blamed):
    x, problem = valley_problem()
    problem = cp.Problem(problem.objective, [cp.sum_squares(x) == 2] if constrained else [])
    result = cc.solve(problem, algorithm=algorithm, rule=type("Stubborn", (cc.StepRule,), methods)())
    assert result.status == "user_limit" and blamed in result.reason


def test_a_sound_rule_is_not_blamed_for_an_infeasible_model():
    x = cp.Variable(value=2.0)
    result = cc.solve(cp.Problem(cp.Minimize(x), [x**2 + 1 == 0]), algorithm="prox-linear", rule=cc.StepRule())
    assert result.status == "infeasible"
