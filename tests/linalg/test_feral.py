"""FERAL's factors stay in the thread that made them, and everything is solved without it too."""

import gc
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from packaging.requirements import Requirement
from scipy.sparse.linalg import spsolve
from support import oscillator

import cvxcomp as cc
from cvxcomp.linalg import multifrontal


def heated_block(size=14):
    """A problem whose factors fill heavily, its Parameter and variable, and the temperatures for a target of one."""
    rod = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    L = sp.csc_array(sp.kronsum(sp.kronsum(rod, rod), rod))
    y, heat, target = cp.Variable(size**3), cp.Variable(size**3), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - target) + cp.sum_squares(heat)), [L @ y == heat])
    return problem, target, y, spsolve(sp.csc_array(sp.eye_array(size**3) + L @ L), np.ones(size**3))


def test_a_problem_passes_from_thread_to_thread(monkeypatch):
    pytest.importorskip("feral")
    complaints, calls, factor = [], [], multifrontal.Multifrontal._factor
    monkeypatch.setattr(sys, "unraisablehook", complaints.append)
    monkeypatch.setattr(multifrontal.Multifrontal, "_factor", lambda f, v: calls.append(1) or factor(f, v))
    problem, target, y, unit = heated_block()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        result = first.submit(cc.solve, problem).result()
        assert second.submit(result.jacobian, y, target).result() == pytest.approx(unit)
        target.value = 3.0
        assert cc.solve(problem).status == "optimal" and y.value == pytest.approx(3 * unit)
        del result, problem
        gc.collect()
    assert calls and not complaints


@pytest.fixture
def without_feral(monkeypatch):
    monkeypatch.setattr(multifrontal, "feral", None)


def test_a_solid_grid_without_it(without_feral):
    problem, target, y, unit = heated_block()
    assert cc.solve(problem).jacobian(y, target) == pytest.approx(unit) and y.value == pytest.approx(2 * unit)


def test_sparse_dynamics_without_it(monkeypatch):
    value = cc.solve(oscillator(150, [0.0, 1.0])).value
    monkeypatch.setattr(multifrontal, "feral", None)
    assert cc.solve(oscillator(150, [0.0, 1.0])).value == pytest.approx(value)


def test_the_package_is_imported_without_it():
    code = "import sys; sys.modules['feral'] = None; import cvxcomp, cvxpy as cp; x = cp.Variable(value=1.0)\n"
    code += "cvxcomp.solve(cp.Problem(cp.Minimize(cp.abs(x**2 - 9)))); print(round(float(x.value)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "3\n"


@pytest.mark.parametrize(
    ("system", "machine", "asked"), [("linux", "x86_64", True), ("linux", "ppc64le", False), ("win32", "ARM64", False)]
)
def test_it_is_required_only_where_it_has_a_wheel(system, machine, asked):
    listed = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]["dependencies"]
    (feral,) = (Requirement(line) for line in listed if line.startswith("feral"))
    assert feral.marker.evaluate({"sys_platform": system, "platform_machine": machine}) == asked
