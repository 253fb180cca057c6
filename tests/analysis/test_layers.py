"""The PyTorch and JAX bridges, against the libraries' own checks and closed forms."""

import time

import cvxpy as cp
import joblib
import numpy as np
import pytest

import cvxcomp as cc

DATA = np.array([[1.9, -0.2, 0.7], [0.1, -1.3, 2.1], [0.9, 0.8, -2.0]])


def model():
    x, b, weight = cp.Variable(3, value=np.ones(3)), cp.Parameter(3), cp.Parameter(nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(cc.sinh(x) - b) / 2 + weight * cp.norm1(cc.sinh(x)))), [b, weight], [x]


def solution(b, weight, library=np):
    return library.arcsinh(library.sign(b) * library.clip(abs(b) - weight, 0, None))


@pytest.fixture
def torch():
    library = pytest.importorskip("torch")
    import cvxcomp.torch  # noqa: F401

    return library


@pytest.fixture
def jax():
    library = pytest.importorskip("jax")
    import cvxcomp.jax  # noqa: F401

    return library


@pytest.mark.parametrize("data", [DATA, DATA[0]])
def test_gradcheck(torch, data):
    problem, parameters, variables = model()
    inputs = [torch.tensor(a, dtype=torch.float64, requires_grad=True) for a in (data, 0.5)]
    assert torch.autograd.gradcheck(cc.torch.Layer(problem, parameters, variables), inputs)
    assert problem.status is None and parameters[0].value is None and list(variables[0].value) == [1, 1, 1]


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_batch_in_single_precision(torch, n_jobs):
    layer, found = cc.torch.Layer(*model(), n_jobs=n_jobs), []
    for solve in (lambda b, w: layer(b, w)[0], lambda b, w: solution(b, w, torch)):
        b, weight = (torch.tensor(a, dtype=torch.float32, requires_grad=True) for a in (DATA, 0.5))
        (x := solve(b, weight)).square().sum().backward()
        found.append(torch.cat([x.detach().ravel(), b.grad.ravel(), weight.grad.ravel()]))
    assert found[0].dtype == torch.float32 and torch.allclose(*found, atol=1e-5)


def test_a_layer_starts_warm(torch):
    rows = []
    layer = cc.torch.Layer(*model(), callback=rows.append)
    layer(torch.tensor(DATA), 0.5)
    cold = len(rows)
    layer(torch.tensor(DATA) + 1e-4, 0.5)
    assert len(rows) - cold < cold / 2


def test_a_sample_that_fails_is_named(torch):
    x, p = cp.Variable(value=1.0), cp.Parameter(name="p")
    layer = cc.torch.Layer(cp.Problem(cp.Minimize(x), [x**2 == p]), [p], [x])
    with pytest.raises(cc.SolverError, match="Sample 1 .*infeasible"):
        layer(torch.tensor([1.0, -1.0]))
    with pytest.raises(cc.ModelError, match="input for p"):
        layer(torch.ones(2, 2))


def test_jit_vmap_and_grad(jax):
    layer, jnp = cc.jax.Layer(*model()), jax.numpy

    def gradient(solve):
        return jax.grad(lambda b, w: jnp.sum(solve(b, w) ** 2), (0, 1))

    ours, exact = gradient(lambda b, w: layer(b, w)[0]), gradient(lambda b, w: solution(b, w, jnp))
    for change in (lambda f: f, jax.jit, lambda f: jax.jit(jax.vmap(f, (0, None)))):
        for a, b in zip(change(ours)(DATA, 0.5), change(exact)(DATA, 0.5), strict=True):
            assert np.asarray(a) == pytest.approx(np.asarray(b), abs=1e-5)
    x, pull = jax.vjp(lambda b: layer(b, 0.5)[0], DATA)
    layer._kept.clear()
    assert np.asarray(pull(2 * x)[0]) == pytest.approx(np.asarray(exact(DATA, 0.5)[0]), abs=1e-5)


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_a_function_has_exact_derivatives(name, request):
    library = request.getfixturevalue(name)
    sinh = library.sinh if name == "torch" else library.numpy.sinh
    f = getattr(cc, name).function(lambda X, s: sinh(s * X[:, :2]) + X[:, 1:] ** 2)
    X, s, found = cp.Variable((3, 3)), cp.Parameter(value=0.7), []
    for fitted in (f(X, s), cc.sinh(s * X[:, :2]) + X[:, 1:] ** 2):
        X.value = DATA / 3
        result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(fitted - DATA[:, :2]) + cp.sum_squares(X - DATA / 3))))
        found.append(np.append(X.value, result.jacobian(X, s)))
        assert result.stationarity < 1e-12
    assert found[0] == pytest.approx(found[1], abs=1e-7)


def cube_root():
    x, p = cp.Variable(value=1.0), cp.Parameter()
    return cp.Problem(cp.Minimize(cp.abs(x**3 - p))), [p], [x]


def shares():
    """Three shares with a redundant equation, so that there is no derivative by the totals."""
    x, wish, totals = cp.Variable(3), cp.Parameter(3), cp.Parameter(2)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - wish)), [np.ones((2, 3)) @ x == totals]), [wish, totals], [x]


@pytest.mark.parametrize("mode", ["inference_mode", "no_grad"])
def test_a_torch_function_keeps_its_derivatives_when_torch_records_none(torch, mode):
    x = cp.Variable(value=0.1)
    with getattr(torch, mode)():
        cc.solve(cp.Problem(cp.Minimize(cp.square(cc.torch.function(torch.expm1)(x) - 3))))
    assert x.value == pytest.approx(np.log(4))


def test_a_second_derivative_is_refused(torch):
    p = torch.tensor(8.0, dtype=torch.float64, requires_grad=True)
    (x,) = cc.torch.Layer(*cube_root())(p)
    (slope,) = torch.autograd.grad(x, p, create_graph=True)
    assert slope.item() == pytest.approx(1 / 12)
    with pytest.raises(cc.DerivativeError, match="first derivatives only"):
        (x + slope).backward()


def test_only_the_inputs_that_ask_are_differentiated_in_torch(torch):
    wish = torch.tensor([0.1, 0.5, 0.2], requires_grad=True)
    cc.torch.Layer(*shares())(wish, torch.ones(2))[0][1].backward()
    assert wish.grad.numpy() == pytest.approx([-1 / 3, 2 / 3, -1 / 3])


def test_only_the_inputs_that_ask_are_differentiated_in_jax(jax):
    layer = cc.jax.Layer(*shares())
    gradient = jax.grad(lambda wish: layer(wish, np.ones(2))[0][1])(np.array([0.1, 0.5, 0.2]))
    assert np.asarray(gradient) == pytest.approx([-1 / 3, 2 / 3, -1 / 3])


def test_a_python_float_is_not_rounded_to_single_precision(torch):
    x, start, end = cp.Variable(), cp.Parameter(), cp.Parameter()
    layer = cc.torch.Layer(cp.Problem(cp.Minimize(cp.abs(start + x - end))), [start, end], [x])
    assert layer(torch.tensor(1.7e9, dtype=torch.float64), 1.7e9 + 3)[0].item() == pytest.approx(3)


def test_a_batch_is_spread_over_threads(torch):
    data = torch.arange(1.0, 25.0, dtype=torch.float64)
    with joblib.parallel_config(backend="threading"):
        (roots,) = cc.torch.Layer(*cube_root(), n_jobs=3, callback=lambda row: time.sleep(1e-4))(data)
    assert roots.numpy() == pytest.approx(np.cbrt(data.numpy()))


def test_a_singular_covariance_of_single_precision_counts_as_semidefinite(torch):
    x, S = cp.Variable(5), cp.Parameter((5, 5), PSD=True)
    layer = cc.torch.Layer(cp.Problem(cp.Minimize(cp.quad_form(x, S) + cp.sum_squares(x - 2))), [S], [x])
    sample = torch.cov(torch.tensor(np.random.default_rng(1).normal(size=(5, 3)) * 5, dtype=torch.float32))
    assert layer(sample)[0].numpy() == pytest.approx(np.linalg.solve(sample.numpy() + np.eye(5), [2] * 5), abs=1e-4)


def test_torchs_compiler_leaves_the_solver_alone(torch):
    layer, graphs, p = cc.torch.Layer(*cube_root()), [], torch.tensor([7.0, 26.0], requires_grad=True)
    compiled = torch.compile(lambda p: layer(p + 1)[0], backend=lambda graph, _: graphs.append(graph) or graph.forward)
    compiled(p).sum().backward()
    assert p.grad.numpy() == pytest.approx([1 / 12, 1 / 27]) and len(graphs) <= 2


def test_a_call_that_jax_repeats_finds_the_same_solution(jax):
    x, p = cp.Variable(value=0.0), cp.Parameter()
    layer = cc.jax.Layer(cp.Problem(cp.Minimize(cp.square(cc.sin(x - p)))), [p], [x])
    value, pull = jax.vjp(jax.checkpoint(lambda p: layer(p)[0] ** 2), 0.5)
    for onward in (1.5, 2.5, 3.5):  # the warm start ends a whole period further on
        layer(onward)
    assert float(value) == pytest.approx(0.25) and float(pull(1.0)[0]) == pytest.approx(1.0)


def test_double_precision_that_is_enabled_locally_reaches_the_solver(jax):
    layer = cc.jax.Layer(*cube_root())
    with jax.enable_x64(True):
        root, M = jax.jit(lambda M: layer((M @ M)[0, 0])[0]), jax.numpy.eye(500)
        found = [float(root(k / 7 * M)) for k in range(1, 20)]
    assert found == pytest.approx((np.arange(1, 20) / 7) ** (2 / 3), rel=1e-10)


def test_an_empty_batch(jax):
    assert cc.jax.Layer(*model())(np.zeros((0, 3)), 0.5)[0].shape == (0, 3)


def test_a_layer_needs_lists(torch):
    problem, (b, weight), (x,) = model()
    with pytest.raises(cc.ModelError, match="list of Parameters"):
        cc.torch.Layer(problem, b, [x])
    with pytest.raises(cc.ModelError, match="list of variables"):
        cc.torch.Layer(problem, [b, weight], x)
