"""Every derivative rule against finite differences, and every atom that CVXPY exports."""

import inspect

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import assert_derivatives, solved, tape_of

import cvxcomp as cc
from cvxcomp.inner.sparse_chain import SparseChain

RNG = np.random.default_rng(0)
A, W = RNG.normal(size=(3, 3)), RNG.uniform(0.5, 1.5, (3, 3))
SPARSE = sp.csr_array(np.triu(A))


def curved(*shape, seed=0):
    """A nonlinear expression with distinct entries between 0.1 and 0.9."""
    x = cp.Variable(shape, value=np.random.default_rng([seed, *shape]).uniform(0.35, 0.93, shape))
    return cp.multiply(x, x)


def definite(seed=0):
    X = curved(3, 3, seed=seed)
    return X + X.T + 2 * np.eye(3)


def sparse_chain(tape):
    tape.chain = SparseChain(tape.levels, tape.output, tape.n, tape.size, np.inf)
    return tape


def complex_vector():
    return curved(3) + 1j * curved(3, seed=1)


ELEMENTWISE = "abs entr exp huber inv_pos log log1p logistic loggamma log_normcdf neg pos sqrt square xexp conj real"
REDUCING = "sum max min prod mean std norm1 norm_inf log_sum_exp sum_squares ptp geo_mean"
OF_VECTOR = "harmonic_mean inv_prod norm2 tv var one_minus_pos diff diag vec_to_upper_tri"
OF_MATRIX = "normNuc sigma_max mixed_norm trace transpose upper_tri tv diag deep_flatten"
OF_MATRIX += " psd_wrap symmetric_wrap skew_symmetric_wrap"
OF_DEFINITE = "lambda_max lambda_min log_det tr_inv condition_number hermitian_wrap"

ATOMS, NLP, OURS, USES = vars(cp), vars(cp.nlp), vars(cc), {}


def use(name, *builders):
    USES.setdefault(name, []).extend(builders)


for names, argument in (
    (ELEMENTWISE, lambda: curved(2, 3, 2)),
    (OF_VECTOR, lambda: curved(3)),
    (OF_MATRIX, lambda: curved(3, 3)),
    (OF_DEFINITE, definite),
):
    for name in names.split():
        if hasattr(cp, name):
            use(name, lambda f=ATOMS[name], argument=argument: f(argument()))
for name in REDUCING.split():
    for shape, axis, keepdims in (((4,), None, False), ((2, 3), 0, True), ((2, 3), 1, False)):
        use(name, lambda f=ATOMS[name], s=shape, a=axis, k=keepdims: f(curved(*s), axis=a, keepdims=k))
for name in ("sum", "max", "min", "prod", "log_sum_exp", "sum_squares"):
    use(name, lambda f=ATOMS[name]: f(curved(2, 3, 2), axis=(0, 2), keepdims=True))
for name in ("cumsum", "cummax", "cumprod"):
    use(name, *(lambda f=ATOMS[name], a=axis: f(curved(3, 4), axis=a) for axis in (0, 1)))
for name in ("maximum", "minimum", "kl_div", "rel_entr", "multiply", "diff_pos"):
    use(name, lambda f=ATOMS[name]: f(curved(2, 3), curved(2, 3, seed=1)))
for name in ("hstack", "vstack", "stack", "concatenate"):
    use(name, lambda f=ATOMS[name]: f([curved(2, 3), np.ones((2, 3)), curved(2, 3, seed=1)]))
for name in ("sum_largest", "sum_smallest"):
    use(name, lambda f=ATOMS[name]: f(curved(5), 2.5), lambda f=ATOMS[name]: f(curved(3, 4), 2, axis=1))
for name in ("lambda_sum_largest", "lambda_sum_smallest"):
    use(name, lambda f=ATOMS[name]: f(definite(), 2))
for name in ("vdot", "scalar_product", "outer"):
    use(name, lambda f=ATOMS[name]: f(curved(3), curved(3, seed=1)))
for name in ("conv", "convolve"):
    use(name, lambda f=ATOMS[name]: f(A[0], curved(4)))
use("maximum", lambda: cp.maximum(curved(3), 0.4, curved(2, 3)))
use("power", *(lambda p=p: cp.power(curved(3), p) for p in (-2, -0.5, 0.3, 1, 1.5, 3, 4)), lambda: 2 ** curved(2))
use("pnorm", *(lambda p=p: cp.pnorm(curved(4), p) for p in (-1, 0.5, 2, 3)))
use(
    "norm",
    lambda: cp.norm(curved(2, 3), 2, axis=0),
    lambda: cp.norm(curved(2, 3), 1),
    lambda: cp.norm(complex_vector()),
)
use("abs", lambda: cp.abs(complex_vector() / (complex_vector() + 1)), lambda: cp.abs(A @ complex_vector()) ** 2)
use("imag", lambda: cp.imag(cp.multiply(complex_vector(), cp.conj(complex_vector() + 2j))))
use("matmul", lambda: curved(2, 3) @ curved(3, 2), lambda: curved(2, 2, 3) @ curved(3), lambda: SPARSE @ curved(3, 2))
use("matmul", lambda: curved(2, 3) @ SPARSE, lambda: curved(3) @ A, lambda: A @ curved(2, 3, 2))
use("matmul", lambda: cp.exp(RNG.normal(size=(50, 40)) / 9 @ curved(40))[::7] / cp.sum(curved(2)))
use("multiply", lambda: cp.multiply(SPARSE, curved(3, 3)), lambda: curved(3, 1) / curved(2, 3, 2))
use("index", lambda: curved(4, 3)[[0, 0, 3], [1, 1, 2]], lambda: curved(3, 3)[A > 0], lambda: curved(2, 3, 4)[1, ::-2])
use("kron", lambda: cp.kron(A, curved(2, 2)), lambda: cp.kron(curved(2, 1), A))
use("reshape", lambda: cp.reshape(curved(2, 3), (3, 2), order="C"), lambda: cp.reshape(curved(2, 3), 6, order="F"))
use("vec", lambda: cp.vec(curved(2, 3), order="C"))
use("diag", lambda: cp.diag(curved(3), -1), lambda: cp.diag(curved(3, 3), 1))
use("bmat", lambda: cp.bmat([[curved(2, 2), np.ones((2, 1))]]))
use("broadcast_to", lambda: cp.broadcast_to(curved(3), (2, 3)))
use("promote", lambda: cp.promote(curved(1), (3,)))
use("squeeze", lambda: cp.squeeze(curved(1, 3)))
use("swapaxes", lambda: cp.swapaxes(curved(2, 3, 2), 0, 1))
use("moveaxis", lambda: cp.moveaxis(curved(2, 3, 2), [0], [2]))
use("permute_dims", lambda: cp.permute_dims(curved(2, 3, 2), [1, 2, 0]))
use("einsum", lambda: cp.einsum("ij,jk->ik", curved(2, 3), curved(3, 2)))
use("partial_trace", lambda: cp.partial_trace(curved(4, 4), (2, 2), 1))
use("partial_transpose", lambda: cp.partial_transpose(curved(4, 4), (2, 2), 1))
use("quad_form", lambda: cp.quad_form(curved(3), A + A.T), lambda: cp.quad_form(A[0], definite()))
use("quad_over_lin", lambda: cp.quad_over_lin(curved(3), cp.sum(curved(2))))
use("matrix_frac", lambda: cp.matrix_frac(curved(3), definite()))
use("eye_minus_inv", lambda: cp.eye_minus_inv(curved(3, 3) / 4))
use("resolvent", lambda: cp.resolvent(curved(3, 3), 5.0))
use("gmatmul", lambda: cp.gmatmul(A, cp.Variable((3, 2), pos=True, value=W[:, :2])))
use("geo_mean", lambda: cp.geo_mean(curved(3), [1, 0, 2]))
use("dotsort", lambda: cp.dotsort(curved(4), A[0]))
use("cvar", lambda: cp.cvar(curved(5), 0.5))
use("scalene", lambda: cp.scalene(curved(3) - 0.4, 2, 3))
use("dist_ratio", lambda: cp.dist_ratio(curved(3), A[0], A[1]))
for name in cp.nlp.__all__:
    use(name, lambda f=NLP[name]: f(curved(2, 3)))
for name in ("asin", "acos", "atan", "cosh", "sigmoid", "erf", "linearize"):
    use(name, lambda f=OURS[name]: f(curved(2, 3)))
use("ours", lambda: cc.atan2(curved(2, 3), -curved(3)), lambda: cc.power(curved(3), curved(2, 3)))
use("ours", lambda: cc.power(curved(3) - 1, np.array([3, 2, 3])), lambda: cc.quad_form(curved(3), curved(3, 3)))
use("ours", lambda: cc.inv(curved(3, 3) + A) @ curved(3), lambda: curved(2, 3) @ cc.inv(curved(3, 3) + A))
use("ours", lambda: cc.power(cp.abs(curved(3)), curved(3)))
use("ours", lambda: cc.inv(curved(3, 3) + A), lambda: cc.det(curved(3, 3)), lambda: cc.kron(curved(2, 3), curved(2, 2)))
use(
    "ours",
    lambda: cc.mcp(curved(5) - 0.4, 0.1, 3),
    lambda: cc.scad(curved(5), 0.2, 3),
    lambda: cc.exp_penalty(curved(2), 2),
)

REFUSED = {
    "ceil": lambda: cp.ceil(curved(1)),
    "floor": lambda: cp.floor(curved(1)),
    "sign": lambda: cp.sign(curved(1)),
    "length": lambda: cp.length(curved(3)),
    "gen_lambda_max": lambda: cp.gen_lambda_max(definite(), definite(1)),
    "pf_eigenvalue": lambda: cp.pf_eigenvalue(curved(2, 2)),
    "von_neumann_entr": lambda: cp.von_neumann_entr(cp.hermitian_wrap(definite())),
    "quantum_rel_entr": lambda: -cp.quantum_rel_entr(*(cp.hermitian_wrap(definite(k)) for k in range(2))),
}
# Tested below, built on a refused atom, or no atom.
OTHERS = "perspective quantum_cond_entr suppfunc linearize installed_solvers get_num_threads set_num_threads"


@pytest.mark.filterwarnings("ignore:.*deprecated")
@pytest.mark.parametrize("chain", [None, sparse_chain])
@pytest.mark.parametrize("name", sorted(USES))
def test_atom_over_a_nonlinear_argument(name, chain):
    for build in USES[name]:
        assert_derivatives(build(), chain)


@pytest.mark.parametrize("name", sorted(REFUSED))
def test_atom_is_refused_by_name(name):
    with pytest.raises(cc.ModelError, match=name):
        cc.solve(cp.Problem(cp.Minimize(cp.sum(REFUSED[name]()))))


def test_every_exported_atom_is_covered():
    def is_atom(name):
        thing = getattr(cp, name)
        defined = inspect.isfunction(thing) or inspect.isclass(thing)
        return defined and thing.__module__.startswith("cvxpy.atoms") and not name[0].isupper()

    assert set(filter(is_atom, dir(cp))) - set(USES) - set(REFUSED) - set(OTHERS.split()) == set()


def test_perspective():
    x, s = cp.Variable(2), cp.Variable(nonneg=True)
    result = solved(cp.perspective(cp.sum_squares(x), s) + s, [x == [3, 4]])
    assert result.value == pytest.approx(10)


def test_determinant_of_a_singular_matrix():
    assert_derivatives(cc.det(cp.Variable((3, 3), value=np.outer([1.0, 2, 3], [1, 0, 1]))))


STEPS = [
    lambda a, b: a + 0.5 * b.T,
    lambda a, b: cp.multiply(a, b),
    lambda a, b: a / (2 + cc.sin(b)),
    lambda a, b: a @ b / 3,
    lambda a, b: SPARSE @ a - b @ A,
    lambda a, b: cc.tanh(a) + b[0],
    lambda a, b: cp.log(1 + a**2) - cp.sum(b, axis=1, keepdims=True),
    lambda a, b: cp.exp(cc.cos(a)) * b[1, 2],
    lambda a, b: cc.atan2(a, 2 + cc.erf(b)),
    lambda a, b: cp.sqrt(1 + cp.sum_squares(a)) * cc.sigmoid(b),
    lambda a, b: a[[2, 2, 0]] ** 3 - cp.log_sum_exp(b, axis=0),
    lambda a, b: cc.inv(cc.tanh(a) + 4 * np.eye(3)) + cp.quad_form(b[0], A + A.T),
    lambda a, b: cc.power(1 + cc.cosh(cc.atan(a)), cc.sin(b)),
    lambda a, b: cp.multiply(cp.Parameter((3, 3), value=W), a) - cp.cumsum(b),
]


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0, 9), st.integers(0, 9)), min_size=1, max_size=5),
    st.booleans(),
)
def test_random_graphs(steps, sparse):
    nodes = [cp.Variable((3, 3), value=A / 2), cp.Variable((3, 3), symmetric=True, value=(W + W.T) / 3)]
    for step, i, j in steps:
        nodes.append(step(nodes[-1 - i % len(nodes)], nodes[j % len(nodes)]))
    assume(max(np.abs(node.value).max() for node in nodes) < 30)
    assert_derivatives(nodes[-1] + nodes[-2], sparse_chain if sparse else None)


def test_storage_follows_the_data():
    x = cp.Variable(400, value=np.ones(400))
    tape, start, _ = tape_of(cp.multiply(x[1:], cc.sin(x[:-1])))
    assert tape.at(start).jacobian.nnz == 2 * 399
    tape, start, _ = tape_of(cp.square(RNG.normal(size=(500, 400)) @ x))
    assert isinstance(tape.at(start).jacobian, np.ndarray)


def test_a_dense_row_stays_out_of_the_sparse_hessian():
    x = cp.Variable(300, value=np.linspace(0.5, 1.5, 300))
    expression = cp.hstack([cp.norm(x), cp.log_sum_exp(x), cp.sum(x) * x[0]])
    tape, start, _ = tape_of(expression)
    hessian = tape.at(start).hessian(np.ones(3))
    assert hessian.matrix.nnz <= 300 and hessian.weights.size <= 8
    assert_derivatives(expression)


def test_a_shared_subexpression_is_visited_once():
    x = cp.Variable(value=0.3)
    node = x
    for _ in range(9):
        node = cc.sin(node) * cc.cos(node)
    assert len(tape_of(node)[0].ops) == 1 + 3 * 9


@pytest.mark.parametrize("chain", [None, sparse_chain])
def test_a_large_product_of_matrices_is_differentiated_whole(chain):
    product = curved(8, 9) @ curved(9, 10, seed=1)
    assert tape_of(product)[0].size < 8 * 9 * 10
    assert_derivatives(product, chain)


def test_a_product_with_a_diagonal_matrix_has_no_terms_for_its_zeros():
    product = cp.diag(curved(9)) @ curved(9, 8)
    assert tape_of(product)[0].size < 4 * 9 * 8
    assert_derivatives(product)
