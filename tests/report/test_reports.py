"""What a solve writes back, prints, explains and draws."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import figure_one, hs71, solved

import cvxcomp as cc


def test_the_method_sets_what_a_plain_solve_sets():
    """This also pins our reliance on CVXPY's private attributes."""
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [circle := cp.sum_squares(x) == 2, idle := x <= 9])
    idle.save_dual_value(np.ones(2))
    assert problem.solve(method="composite", algorithm="sqp") == problem.value == pytest.approx(2)
    stats = problem.solver_stats
    assert (problem.status, stats.solver_name, stats.num_iters) == (
        "optimal",
        "composite",
        stats.extra_stats.iterations,
    )
    assert circle.dual_value == pytest.approx(0.5) and idle.dual_value.tolist() == [0, 0]
    assert problem.solution.primal_vars[x.id] == pytest.approx([1, 1])
    assert problem.objective.value == pytest.approx(2)


def test_a_plain_solve_of_our_atoms_says_what_to_do():
    x = cp.Variable()
    with pytest.raises(cp.DCPError):
        cp.Problem(cp.Minimize(cc.cosh(x))).solve()
    with pytest.raises(ValueError, match="composite"):
        cp.Problem(cp.Minimize(cc.linearize(x**2))).solve()


def test_verbose_prints_one_aligned_line_for_each_trial(capsys):
    result = cc.solve(hs71().build(), verbose=True, algorithm="prox-linear", mu=1e-4)
    lines = capsys.readouterr().out.splitlines()
    table = lines[3:-1]
    assert "solver CLARABEL" in lines[1] and lines[-1].startswith("optimal")
    assert [int(line.split()[0]) for line in table] == [row.iteration for row in result.history]
    assert ["rejected" in line for line in table] == [not row.accepted for row in result.history]
    assert any("rejected" in line for line in table)
    assert float(table[1].split()[7]) == pytest.approx(result.history[1].ratio, abs=1e-3)
    assert len({len(line) for line in table}) == 1


def test_history_is_a_table_with_the_rejected_trials():
    result = cc.solve(hs71().build(), algorithm="prox-linear", mu=1e-4)
    table = pd.DataFrame(result.history)
    assert table.accepted.sum() == result.iterations + 1 < len(table)
    assert table.objective.iloc[-1] == result.value and table.manifold.iloc[-1] == result.manifold


def model(name="x"):
    x = cp.Variable(3, name=name, value=[1.0, 2.0, 0.5])
    objective = cp.norm1(cp.square(x) - 2) + cp.sum_squares(x) + cc.sin(x[0])
    return x, cp.Problem(cp.Minimize(objective), [x[0] * x[1] == 1, x >= 0, cp.norm(x) >= 1])


def test_explain_speaks_in_the_users_names():
    x, problem = model("speed")
    text = " ".join(str(cc.explain(problem)).split())
    for part in (
        "l1 norm 3 nonlinear rows speed**2 - 2",
        "least squares 3 affine rows speed",
        "exact penalty equality 1 row constraints[0] (speed[0] * speed[1] == 1)",
        "kept exact inequality 3 rows constraints[1] (0 <= speed)",
        "subproblem QP",
        "outside the theory norm(speed, 2)",
    ):
        assert part in text
    assert x.value.tolist() == [1, 2, 0.5] and problem.status is None


@pytest.mark.parametrize(
    ("term", "options", "program"),
    [
        (cp.norm1, {"algorithm": "trust-region"}, "LP"),
        (cp.norm, {}, "SOCP"),
        (lambda r: cp.lambda_max(cp.diag(r)), {}, "SDP"),
    ],
)
def test_explain_names_the_class_of_the_subproblem(term, options, program):
    assert f"  {program} with" in str(cc.explain(cp.Problem(cp.Minimize(term(cc.sin(cp.Variable(2))))), **options))


def test_linearize_and_keep_convex_move_the_split():
    x = cp.Variable(2, name="x")
    assert "least squares" not in str(cc.explain(cp.Problem(cp.Minimize(cc.linearize(cp.sum_squares(x))))))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(x)) + x[0] * x[1]), [cp.sum_squares(x) <= 1])
    assert "penalty" in str(cc.explain(problem)) and "penalty" not in str(cc.explain(problem, keep_convex=True))


def test_the_subproblem_is_the_first_step():
    x = cp.Variable(2, value=[1.0, 3.0])
    problem, options = (
        cp.Problem(cp.Minimize(cp.norm1(x**2 - 2))),
        {"algorithm": "prox-linear", "scale": False, "mu": 8},
    )
    subproblem = cc.explain(problem, **options).subproblem
    assert subproblem.is_dpp() and subproblem.parameters()
    assert subproblem.solve(solver=cp.CLARABEL) == pytest.approx(0.5 + 2.5 + 4 * (0.25**2 + 0.75**2))
    cc.solve(problem, max_iter=1, **options)
    np.testing.assert_allclose(x.value, [1, 3] + subproblem.var_dict["d"].value, atol=1e-6)


def test_long_expressions_are_shortened_and_names_escaped():
    x = cp.Variable(300, name="<b>x</b>")
    problem = cp.Problem(cp.Minimize(sum(cc.cosh(x[i]) for i in range(300))), [x[i] ** 3 <= 1 for i in range(300)])
    for report in (cc.explain(problem), cc.solve(problem)):
        assert len(str(report).splitlines()) < 60 and max(map(len, str(report).splitlines())) < 170
        assert "&lt;b&gt;x" in report._repr_html_() and "<b>x" not in report._repr_html_()


def test_plots_draw_the_history_on_the_given_axes():
    first, second = (cc.solve(hs71().build(), algorithm=name) for name in ("auto", "trust-region"))
    axes = pyplot.subplots(4)[1]
    assert first.plot(axes) is axes
    line, star = axes[0].lines
    assert line.get_ydata()[-1] == first.value and star.get_xdata() == [first.manifold.since]
    labels = cc.plot_runs({"a": first, "b": second})[0, 0].get_legend_handles_labels()[1]
    assert labels == ["a", "b"]


def test_landscapes():
    problem = figure_one().build()
    result = cc.solve(problem, algorithm="prox-linear")
    lines = {line.get_label(): line for line in cc.plot_landscape(problem, result, 1).lines}
    assert "kinks" in lines and lines["iterates"].get_xydata()[0].tolist() == [0.6, 0.3]
    x = cp.Variable(value=3.0)
    problem = cp.Problem(cp.Minimize(cp.abs(x**2 - 4)))
    drawn = cc.plot_landscape(problem, cc.solve(problem), limits=(0, 4)).lines
    objective, convex, kink = [line for line in drawn if len(line.get_xdata())][:3]  # the others fill the legend
    t = objective.get_xdata()
    np.testing.assert_allclose(objective.get_ydata(), np.abs(t**2 - 4), atol=1e-12)
    np.testing.assert_allclose(convex.get_ydata(), np.abs(5 + 6 * (t - 3)), atol=1e-12)
    assert kink.get_xdata()[0] == pytest.approx(2, abs=0.01)
    with pytest.raises(cc.ModelError, match="one or two"):
        cc.plot_landscape(model()[1], solved(x**2))


def test_a_constraint_is_named_by_its_label_or_its_place():
    x = cp.Variable(2, name="x")
    constraints = [x >= -9, cp.sum_squares(x) == 1, (x[0] * x[1] >= 0.6).set_label("area")]
    result = cc.solve(cp.Problem(cp.Minimize(x[0]), constraints))
    cc.solve(cp.Problem(cp.Minimize(x[0]), constraints[1:2]))  # where it has another place
    assert "constraints[1] (sum_squares(x) == 1)" in str(result.manifold) and "area:" in str(result.manifold)
    assert "constraints[0] (-9 <= x)" in str(cc.explain(cp.Problem(cp.Minimize(x[0]), constraints)))
    assert "constraints[1]" in cc.solve(cp.Problem(cp.Minimize(x[0]), [x <= 1, cp.exp(x[0]) == 9])).reason


def test_the_player_shows_each_trial_and_keeps_names_out_of_its_html():
    x = cp.Variable(2, name="<b>x", value=[2.0, 0.3])
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum_squares(x) == 2])
    result = cc.solve(problem, algorithm="prox-linear", mu=1e-3)
    player = cc.play_landscape(problem, result, trials=4)
    assert ["rejected" not in caption for caption in player.captions] == [row.accepted for row in result.history[1:5]]
    assert len(set(player.frames)) == player._repr_html_().count("<img") == 4 and "<b>" not in player.html()
    assert "linearised constraints" in cc.plot_landscape(problem, result).get_legend_handles_labels()[1]


def test_the_first_stumbles_get_advice():
    import pandas as pd

    a = cp.Variable()
    with pytest.raises(cc.ModelError, match="to_numpy"):
        cc.cauchy(pd.Series([1.0, 2.0]) - a, 1.0)
    with pytest.raises(cc.ModelError, match="write it in NumPy"):
        cc.function(cp.exp)(a)
