"""`read_nl` on files that Pyomo writes, on their binary twins, and on damaged ones."""

import gzip
import struct

import cvxpy as cp
import numpy as np
import pyomo.environ as pe
import pytest
from pyomo import mpec

import cvxcomp as cc
from cvxcomp.nl import tokens

SMOOTH = [pe.sin, pe.cos, pe.tan, pe.asin, pe.acos, pe.atan, pe.sinh, pe.cosh, pe.tanh, pe.asinh, pe.atanh, pe.exp]
SMOOTH += [pe.log, pe.log10, pe.sqrt, abs, lambda a: pe.acosh(1 + a), lambda a: 2**a, lambda a: a**a, lambda a: a**-2]


def written(model, folder, **options):
    """The path, and Pyomo's variables in the file's order."""
    _, number = model.write(str(path := folder / "model.nl"), io_options=options)
    symbols = model.solutions.symbol_map[number].bySymbol
    return path, [symbols[f"v{j}"] for j in range(sum(name[0] == "v" and name[1:].isdigit() for name in symbols))]


def mixed(seed):
    rng, m = np.random.default_rng(seed), pe.ConcreteModel()
    m.x = pe.Var(range(12), bounds=lambda m, j: (0.1 if j % 2 else None, 0.9 if j % 3 else None), initialize=0.5)
    m.mean = pe.Expression(expr=sum(m.x.values()) / 12 + 0.01 * m.x[0] ** 3)

    def term():
        a, b = (m.x[int(j)] for j in rng.integers(12, size=2))
        inner = [a, a * b, m.mean, a / (1 + b), m.mean * m.mean][rng.integers(5)]
        return float(rng.normal()) * SMOOTH[rng.integers(len(SMOOTH))](inner)

    m.cost = pe.Objective(expr=sum(term() for _ in range(9)) + m.x[1] + 3, sense=[pe.minimize, pe.maximize][seed % 2])
    m.rows = pe.ConstraintList()
    for low, high in [(-1, 2), (None, 1), (0, None), (1, 1)] * 2:
        m.rows.add((low, term() + term() - 2 * m.x[3], high))
    m.rows.add(m.x[0] + m.x[1] <= 4)
    m.weight = pe.Suffix(direction=pe.Suffix.EXPORT)
    m.dual = pe.Suffix(direction=pe.Suffix.EXPORT)
    m.rank = pe.Suffix(direction=pe.Suffix.EXPORT, datatype=pe.Suffix.INT)
    m.weight[m.x[2]], m.dual[m.rows[1]], m.rank[m.x[1]] = 0.5, 1.5, 3
    return m


def binary(text, order="<"):
    """The same file in the binary form."""
    lines = [line.split("#")[0].split() for line in text.splitlines()]
    lines[5][2] = "1" if order == "<" else "2"
    packed, entries = [b"b" + "\n".join(map(" ".join, lines[:10]))[1:].encode() + b"\n"], ""
    for words in lines[10:]:
        if words[0][0].isalpha():
            letter, words = words[0][0], [word for word in (words[0][1:], *words[1:]) if word]
            codes = "d" if letter == "n" else "i" * len(words)
            entries = {"r": "", "b": "", "k": "i", "o": "i"}.get(letter, "id")
            if letter == "S":
                entries, name, words[2] = "id" if int(words[0]) & 4 else "ii", words[2], len(words[2])
        elif entries:
            letter, codes = "", entries
        else:
            letter, *words = words
            codes = ("i" if letter == "5" else "d") * len(words)
        numbers = [float(word) if code == "d" else int(word) for code, word in zip(codes, words, strict=True)]
        packed.append(
            letter.encode() + struct.pack(order + codes, *numbers) + (name.encode() if letter == "S" else b"")
        )
    return b"".join(packed)


FORMS = {
    "text": str.encode,
    "Windows": lambda text: b"\xef\xbb\xbf" + text.replace("\n", " # o2\r\n\r\n").encode(),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "binary": binary,
    "big-endian, gzip": lambda text: gzip.compress(binary(text, ">")),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(5))
def test_values_are_pyomos(form, seed, tmp_path):
    path, variables = written(m := mixed(seed), tmp_path, symbolic_solver_labels=seed > 2)
    path.write_bytes(FORMS[form](path.read_text()))
    problem = cc.read_nl(path)
    (x,) = problem.variables()
    assert (x.value == 0.5).all() and isinstance(problem.objective, cp.Maximize) == seed % 2
    assert np.transpose(x.bounds).tolist() == [[v.lb or -np.inf, v.ub or np.inf] for v in variables]
    x.value = np.random.default_rng(seed).uniform(0.2, 0.8, x.size)
    for variable, value in zip(variables, x.value, strict=True):
        variable.value = value
    expected = [row() - row.ub for row in m.rows.values() if row.has_ub()]
    expected += [row.lb - row() for row in m.rows.values() if row.has_lb() and not row.equality]
    assert problem.objective.value == pytest.approx(m.cost(), rel=1e-12)
    assert sorted(np.concatenate([c.expr.value for c in problem.constraints])) == pytest.approx(sorted(expected))


def test_terms_of_one_shape_are_one_array(tmp_path):
    m = pe.ConcreteModel()
    m.x = pe.Var(range(500), initialize=0.5)
    m.cost = pe.Objective(expr=sum(abs(m.x[k] ** 2 - k - 1) for k in range(500)))
    problem = cc.read_nl(str(written(m, tmp_path)[0]))
    assert len(str(cc.explain(problem))) < 3000 and "l1 norm" in str(cc.explain(problem))
    assert cc.solve(problem).status == "optimal"
    assert problem.variables()[0].value == pytest.approx(np.sqrt(np.arange(1, 501)))


def test_a_chain_of_defined_variables_is_not_spelled_out(tmp_path):
    """As a tree it would have 2^40 leaves."""
    body = ["V2 0 0|v0"] + [f"V{k + 1} 0 0|o0|o41|v{k}|o2|n0.1|o46|v{k}" for k in range(2, 42)]
    problem, value = cc.read_nl(by_hand(tmp_path, "|".join(body) + "|O0 0|v42")), 0.0
    for _ in range(40):
        value = np.sin(value) + 0.1 * np.cos(value)
    assert problem.objective.value == pytest.approx(value) == cc.split(problem).objective([0, 0])


@pytest.mark.parametrize("pull, expected", [(3.0, [2, 0]), (-3.0, [0, 3]), (1.0, [1, 0])])
def test_complementarity(pull, expected, tmp_path):
    """x is the projection of the pull on [0, 2], and y is its negative part."""
    m = pe.ConcreteModel()
    m.x, m.y = pe.Var(initialize=0.5), pe.Var(initialize=0.5)
    m.clip = mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.x - pull >= 0))
    m.part = mpec.Complementarity(expr=mpec.complements(m.y >= 0, m.y + pull >= 0))
    pe.TransformationFactory("mpec.nl").apply_to(m)
    m.x.setub(2)
    m.clip.bv.setlb(None)
    path, variables = written(m, tmp_path)
    assert "\n5 " in path.read_text()
    (point,) = (result := cc.solve(cc.read_nl(path))).point.values()
    found = {variable.name: value for variable, value in zip(variables, point, strict=True)}
    assert result.status == "optimal" and [found["x"], found["y"]] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("bound, expected", [("0 -1 1", 1), ("2 3", 3), ("1 1.5", 1.5), ("1 4", 2), ("3", 2)])
def test_each_kind_of_bound_in_a_complementarity(bound, expected, tmp_path):
    path = by_hand(tmp_path, "C0|o1|v0|n2|O0 0|n0|r|5 3 1", f"b|{bound}|4 0")
    path.write_text(path.read_text().replace("2 0 1 0 0", "2 1 1 0 0"))
    (point,) = cc.solve(cc.read_nl(path)).point.values()
    assert point[0] == pytest.approx(expected)


def by_hand(folder, body, bounds="b|3|3"):
    header = "g3 1 1 0|2 0 1 0 0|0 1|0 0|0 2 0|0 0 0 1|0 0 0 0 0|0 0|0 0|0 0 0 0 0"
    (path := folder / "model.nl").write_text(f"{header}|{body}|{bounds}|".replace("|", "\n"))
    return path


@pytest.mark.parametrize(
    "body, value",
    [
        ("o12|3|v0|o16|v0|o1|n1|v0", 0.5),
        ("o16|o11|2|v0|o1|s4|v0", -2),
        ("o12|10|" + "|".join(f"o15|o0|v0|l{k}" for k in range(10)), 4.5),
        ("o0|o6|v0|n1|o6|n3|v0", 2),
        ("o15|o1|o48|v0|n1|n0.5", 0),
        ("o5|" + "o0|v0|" * 20_000 + "n1|n2", 0),
    ],
    ids=["max", "min", "long max", "less", "atan2", "long sum"],
)
def test_operators_that_pyomo_does_not_write(body, value, tmp_path):
    result = cc.solve(cc.read_nl(by_hand(tmp_path, f"O0 0|{body}")))
    assert result.status == "optimal" and result.value == pytest.approx(value, abs=1e-9)


def test_the_deepest_nest_and_crossed_bounds(tmp_path):
    assert cc.solve(cc.read_nl(by_hand(tmp_path, "O0 0|o15|" + "o41|o0|v1|o2|n0.5|" * 59 + "v0"))).value < 1e-9
    assert cc.solve(cc.read_nl(by_hand(tmp_path, "O0 0|v0", "b|0 2 1|3"))).status == "infeasible"


@pytest.mark.parametrize(
    "body, message",
    [
        ("O0 0|o13|v0", "line 12: the operator o13 is floor"),
        ("O0 0|v7", "line 12: there is no variable 7"),
        ("O0 0|o43|n-1", "line 13: arithmetic"),
        ("O0 0|o3|v0|n0", "line 14: arithmetic"),
        ("O0 0|nnan", "line 12: a number is expected"),
        ("O0 0|o54|99999999999", "line 13: the file cannot hold"),
        ("O0 0|v0|O0 0|v1", "line 13: the segment O0 comes twice"),
        ("F0 1 -1 gamma", "line 11: it calls an external function"),
        ("O0 0|" + "o41|" * 5000 + "v0", "nested more than"),
        ("S0 2 sosno|0 1|1 1", "line 11: it has special ordered sets"),
        ("x0", "promises more of the segment O"),
    ],
    ids=lambda text: text[:20],
)
def test_an_error_names_its_cause_and_its_place(body, message, tmp_path):
    with pytest.raises(cc.ModelError, match=f"model.nl, .*{message}"):
        cc.read_nl(by_hand(tmp_path, body))


def test_integers_and_sizes_are_refused_at_once(tmp_path, monkeypatch):
    m = mixed(0)
    m.x[0].domain = pe.Integers
    with pytest.raises(cc.ModelError, match="line 7: it has 1 integer"):
        cc.read_nl(path := written(m, tmp_path)[0])
    monkeypatch.setattr(tokens, "LARGEST_FILE", 1 << 20)
    for data, message in [
        (b"g3 1 1 0\n9999999999 0 1\n", "line 2: the header counts"),
        (gzip.compress(bytes(2 << 20)), "too large"),
        (gzip.compress(path.read_bytes())[:-20], "damaged gzip"),
        (b"", "no .nl file"),
    ]:
        path.write_bytes(data)
        with pytest.raises(cc.ModelError, match=message):
            cc.read_nl(path)


@pytest.mark.parametrize("form", ["text", "binary"])
def test_damage_gives_a_problem_or_our_own_error(form, tmp_path):
    path, rng, refused = written(mixed(1), tmp_path)[0], np.random.default_rng(0), 0
    whole = FORMS[form](path.read_text())
    for trial in range(300):
        place, length = rng.integers(len(whole)), rng.integers(4)
        noise = rng.bytes(length) if trial % 2 else bytes(rng.choice(list(b"0159-.eonv \n"), length).tolist())
        path.write_bytes(whole[:place] + noise + whole[place + length + (trial % 3 == 0) :])
        try:
            assert cc.read_nl(path).variables()
        except cc.ModelError as error:
            refused += "model.nl, " in str(error)
    assert refused > 100
    for end in rng.integers(len(whole) - 4, size=100):
        path.write_bytes(whole[:end])
        with pytest.raises(cc.ModelError):
            cc.read_nl(path)
