"""The PyTorch and JAX bridges, against the libraries' own checks and closed forms."""

import cvxpy as cp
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
