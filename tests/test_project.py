"""The examples, the pages and the layering."""

import ast
import dataclasses
import doctest
import importlib.metadata
import json
import pkgutil
import re
import runpy
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import cvxcomp as cc
from cvxcomp.options import Options
from cvxcomp.result import Row

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# What each example must print.
EXAMPLES = {
    "quickstart": r"height 2.000000, decay 0.400000, frequency 3.000000",
    "confidence_band": r"(?s)top +(3\.9|4\.0)\d+ +\+/- 0\.0.*band holds the truth at 100%",
    "five_penalties": r"(?s)l1 +exact from 0\.552.*l2 +exact from 0\.575.*linf +exact from 0\.713",
    "filter_sqp": r"optimal: 17\.0140173 after",
    "penalty_profile": r"(?s)l1 +solves 10 of 10.*augmented +solves 10 of 10",
    "l1_path": r"(?s)optimal.*largest entries: \[0, 3, 7\]",
    "learnt_controller": r"learnt weights \[2\.\s+0\.5\s*\]",
    "robust_fit": r"least squares .* error 1\.\d+\nHuber .* error 0\.0\d",
    "phase_retrieval": r"optimal: 270 of 300",
    "landscape": r"sqp .* x = \[0\. 0\.\], 2 tied",
    "exact_penalty": r"0.550 .* user_limit\npenalty 0.575 .* optimal",
    "manifolds": r"MaxQuad: -0.8414083345964\d, 4 tied",
    "compressed_sensing": r"l1  auto .* bias 0\.2\d+\n.*\nMCP auto .* bias 0\.00",
    "matrix_completion": r"nuclear norm:  optimal.*\nfactorisation: optimal, first step 'saddle'.*e-1\d",
    "denoising": r"(?s)optimal .* value (\d+\.\d{4}).*Clarabel's value \1",
    "minimum_norm": r"(?s)P1.* \|x\| = (\S+),.*P2.* \|x\| = \1,.*accelerated: optimal",
    "output_feedback": r"optimal: certified rate 1.6667",
    "obstacles": r"effort  115\.4",
    "kinetics": r"(?s)optimal .* 0\.787 \+/- 0\.013, truth 0\.8",
    "landing": r"optimal: it lands after 12\.1 s",
    "pose_graph": r"Squares +optimal .* 9\.\d+ m.*\nHuber +optimal .* 0\.2\d m.*\nCauchy +optimal .* 0\.1\d m",
    "closed_loop": r"(?s)90 of 90 .* 4\.0 m.*0\.1000 before the gust",
    "load_shedding": r"(?s)57 buses.*auto +6\.58.* optimal\n118 buses.*auto +5\.80.* optimal",
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, capsys, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(EXAMPLES[name], capsys.readouterr().out)
    assert all((ROOT / "docs" / "images" / picture.name).exists() for picture in tmp_path.iterdir())


def test_every_example_is_run():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == {*EXAMPLES, "figures", "grids"}


def test_the_gallery_has_each_example_once():
    assert sorted(re.findall(r"examples/(\w+)\.py", (ROOT / "examples/GALLERY_HEADER.rst").read_text())) == sorted(
        EXAMPLES
    )


def test_the_benchmark_agrees_with_its_peers():
    command = [sys.executable, ROOT / "examples/benchmarks/run.py", "eigmax,size=8,n=3", "denoise,size=12"]
    rows = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[2:4]
    assert all(abs(float(row.split("|")[-2])) < 1e-6 for row in rows) and len(rows) == 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs_and_its_links_lead_somewhere(page):
    text, names = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        peers = re.findall(r"^(?:import|from) (torch|jax|lmfit|cvxpylayers)", block, re.MULTILINE)
        if all(map(importlib.util.find_spec, peers)):
            exec(compile(block, page.name, "exec"), names)
    links = re.findall(r"\]\(([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("lesson", sorted((ROOT / "docs/lessons").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_lesson_runs_and_its_answers_pass_their_checks(lesson, capsys):
    names = {}
    for cell in json.loads(lesson.read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), lesson.name, "exec"), names)
    printed = capsys.readouterr().out
    assert printed.count("Right.") == printed.count("Not answered yet.") >= 2 and "Not yet." not in printed


def test_the_version_is_the_packages():
    assert cc.__version__ == importlib.metadata.version("cvxcomp")


def first_cells(heading):
    section = (ROOT / "docs/reference.md").read_text().split(f"## {heading}\n")[1].split("\n## ")[0]
    return [[cell.strip() for cell in line.split("|")[1:3]] for line in section.splitlines() if line.startswith("| `")]


def test_the_reference_matches_the_code():
    defaults = {f"`{name}`": f"`{value!r}`" for name, value in dataclasses.asdict(Options()).items()}
    assert dict(first_cells("Options")) == defaults
    for heading, names in (("Result", [f.name for f in dataclasses.fields(cc.Result)]), ("History", Row._fields)):
        assert sorted(re.findall(r"`(\w+)`", " ".join(row[0] for row in first_cells(heading)))) == sorted(names)
    pages = " ".join(page.read_text() for page in PAGES)
    assert [name for name in cc.__all__ if not re.search(rf"[`.]{name}\b", pages)] == []


def test_docstring_examples():
    missing = {f"cvxcomp.{name}" for name in ("torch", "jax") if not importlib.util.find_spec(name)}
    modules = {module.name for module in pkgutil.walk_packages(cc.__path__, "cvxcomp.")} - missing
    results = [doctest.testmod(importlib.import_module(name)) for name in modules]
    assert sum(result.failed for result in results) == 0 and sum(result.attempted for result in results) > 30


# Each package may import those before it. `inner` and `outer` do not know each other.
ORDER = ["linalg", "atoms", "inner", "outer", "model", "subproblem", "optimality", "ingredients"]
ORDER += ["barrier", "methods", "driver"]
BELOW = {package: set(ORDER[:k]) for k, package in enumerate(ORDER)}
BELOW["outer"] -= {"inner"}
BELOW["tracing"] = BELOW["inner"] | {"inner"}
BELOW["nl"] = BELOW["tracing"] | {"tracing"}
BELOW["report"] = BELOW["optimality"]
BELOW["driver"] |= {"report", "options", "result"}
BELOW["stacked"] = BELOW["driver"] | {"driver"}
BELOW["analysis"] = BELOW["stacked"] | {"stacked"}


def test_each_constant_of_the_core_has_a_name_of_its_own():
    names = Counter()
    for package in ["linalg", *ORDER[ORDER.index("subproblem") :]]:
        for path in (ROOT / "cvxcomp" / package).glob("*.py"):
            assigned = (node.targets[0] for node in ast.parse(path.read_text()).body if isinstance(node, ast.Assign))
            names.update(leaf.id for target in assigned for leaf in ast.walk(target) if isinstance(leaf, ast.Name))
    assert len(names) > 100 and [name for name, count in names.items() if count > 1 and name.isupper()] == []


@pytest.mark.parametrize("package", BELOW)
def test_imports_run_one_way(package):
    imported = set()
    for path in (ROOT / "cvxcomp" / package).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            imported |= {node.module} if isinstance(node, ast.ImportFrom) else set()
            imported |= {alias.name for alias in node.names} if isinstance(node, ast.Import) else set()
    ours = {[*name.split("."), ""][1] for name in imported if name.startswith("cvxcomp")}
    assert ours <= BELOW[package] | {package, "lazy", "errors", "naming", "counts"}
    assert package not in ("optimality", "ingredients", "methods") or "cvxpy" not in imported


def test_importing_loads_no_extra():
    # CVXPY itself imports JAX where that is installed, as it looks for solvers.
    extras = {"matplotlib", "joblib", "pandas", "dask", "torch", "jax"}
    code = f"import sys, cvxpy; absent = {extras} - set(sys.modules); import cvxcomp; print(absent & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
