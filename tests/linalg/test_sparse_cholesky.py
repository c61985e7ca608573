import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from unittest import mock

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import splu

from xlgm.errors import InputError, NumericalError
from xlgm.linalg.sparse import (
    SymbolicFactorization,
    bilinear_forms,
    cholesky,
    native,
    ordering,
    pattern_of,
    weighted_gram,
)
from xlgm.linalg.sparse.symbolic import elimination_tree


def lower(matrix):
    triangle = sparse.csc_array(sparse.tril(matrix))
    triangle.sort_indices()
    return triangle


def analyse(matrix, order=None):
    triangle = lower(matrix)
    choose = ordering.best_tree if order is None else lambda graph: elimination_tree(graph, np.int32(order))
    with mock.patch.object(cholesky, "best_tree", choose):
        return SymbolicFactorization(triangle.indptr, triangle.indices), triangle


def on_pattern(dense, triangle):
    return dense[triangle.indices, np.repeat(np.arange(len(dense)), np.diff(triangle.indptr))]


def laplacian(*shape):
    steps = [sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1) for n in shape[::-1]]
    return sparse.csc_array(reduce(sparse.kronsum, [step.T @ step for step in steps]))


def lattice_precision(*shape, power=1):
    return sparse.linalg.matrix_power(laplacian(*shape) + 0.1 * sparse.eye_array(np.prod(shape)), power)


def random_precision(size, density, blocks, rng):
    block = rng.integers(blocks, size=size)
    entries = np.tril(rng.normal(size=(size, size)) * (rng.random((size, size)) < density), -1)
    entries = (entries + entries.T) * (block[:, None] == block)
    return entries + np.diag(abs(entries).sum(axis=1) + rng.uniform(0.1, 1, size))


def assert_agrees_with_dense_algebra(matrix, rng, **options):
    analysis, triangle = analyse(matrix, **options)
    factor, identity = analysis.factorize(triangle.data), np.eye(len(matrix))
    inverse, rank = np.linalg.inv(matrix), np.argsort(analysis.order)
    root = np.linalg.cholesky(matrix[np.ix_(analysis.order, analysis.order)])
    assert analysis.nonzeros == np.count_nonzero(root)
    assert_allclose(factor.log_determinant, np.linalg.slogdet(matrix)[1], atol=1e-9)
    assert_allclose(factor.selected_inverse(), on_pattern(inverse, triangle), atol=1e-9)
    for b in (
        rng.normal(size=len(matrix)),
        identity[:, :1],
        identity[:, :0],
        rng.normal(size=(5, len(matrix))).T,
    ):
        before = b.copy()
        assert_allclose(factor.solve(b), inverse @ b, atol=1e-9)
        assert_allclose(factor.half_solve(b), np.linalg.solve(root, b[analysis.order]), atol=1e-9)
        assert_allclose(factor.sample(b), np.linalg.solve(root.T, b)[rank], atol=1e-9)
        assert_allclose(factor.multiply_root(b), (root @ b)[rank], atol=1e-9)
        assert_array_equal(b, before)


@settings(max_examples=100)
@given(
    st.integers(1, 150), st.sampled_from([0, 0.01, 0.03, 0.1, 0.4, 1]), st.integers(1, 4), st.integers(0, 99)
)
@example(1, 0, 1, 0)
@example(40, 0, 1, 0)
@example(140, 1, 1, 0)
@example(140, 1, 3, 0)
def test_any_precision_agrees_with_dense_algebra(size, density, blocks, seed):
    rng = np.random.default_rng(seed)
    matrix = random_precision(size, density, blocks, rng)
    assert_agrees_with_dense_algebra(matrix, rng, order=rng.permutation(size) if seed % 3 == 1 else None)


@pytest.mark.parametrize(("shape", "power"), [((23, 31), 1), ((26, 25), 2), ((8, 9, 10), 1), ((500,), 2)])
def test_lattices_agree_with_dense_algebra(shape, power):
    matrix, rng = lattice_precision(*shape, power=power).toarray(), np.random.default_rng(0)
    assert_agrees_with_dense_algebra(matrix, rng)
    assert_agrees_with_dense_algebra(matrix, rng, order=np.arange(len(matrix)))


def test_a_model_with_no_sparse_effects_has_an_empty_factor():
    factor = SymbolicFactorization(*pattern_of([], [], 0)[:2]).factorize([])
    assert factor.log_determinant == 0
    assert factor.solve(np.empty(0)).shape == factor.selected_inverse().shape == (0,)


@pytest.mark.parametrize(("shape", "power"), [((120, 120), 1), ((90, 90), 2), ((16, 16, 16), 1)])
def test_fill_is_near_that_of_superlu(shape, power):
    matrix = sparse.csc_array(lattice_precision(*shape, power=power))
    peer = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).L.nnz
    assert analyse(matrix)[0].nonzeros < 1.15 * peer


def test_fixed_effects_cost_one_row_each_wherever_they_stand():
    field, effects = lattice_precision(60, 60), np.ones((3, 3600))
    joint = sparse.block_array([[np.ones((3, 3)), effects], [effects.T, field]])
    assert analyse(joint)[0].nonzeros == analyse(field)[0].nonzeros + 3 * 3600 + 6


@pytest.mark.parametrize("metis", [False, True])
def test_coupled_lattices_have_little_fill_with_or_without_metis(metis, monkeypatch):
    if metis:
        pytest.importorskip("pymetis")
    else:
        monkeypatch.setattr(ordering, "find_spec", lambda name: None)
    fine = np.arange(150)
    between = sparse.csr_array((np.full(300, 0.5), (np.tile(fine, 2), np.append(fine // 6, fine // 6 + 1))))
    design = sparse.hstack([sparse.eye_array(150**2), sparse.kron(between, between)])
    priors = sparse.block_diag([lattice_precision(n, n, power=2) for n in (150, 26)])
    matrix = sparse.csc_array(priors + design.T @ design)
    peer = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    analysis, triangle = analyse(matrix)
    assert analysis.nonzeros < 1.3 * peer.L.nnz
    b = np.ones(analysis.size)
    assert_allclose(analysis.factorize(triangle.data).solve(b), peer.solve(b), atol=1e-8)


def test_nested_groups_have_no_fill():
    links = sparse.coo_array((np.ones(4999), (np.arange(1, 5000), np.arange(4999) // 3)), shape=(5000, 5000))
    analysis, triangle = analyse(links + sparse.eye_array(5000))
    assert analysis.nonzeros == triangle.nnz


@pytest.mark.parametrize("value", [-1.0, 0.0, np.nan, np.inf])
def test_a_matrix_that_is_not_positive_definite_raises(value):
    analysis, triangle = analyse(lattice_precision(12, 12))
    triangle.data[triangle.indptr[70]] = value
    with pytest.raises(NumericalError, match="row 70" if np.isfinite(value) else "not finite"):
        analysis.factorize(triangle.data)


@pytest.mark.parametrize("side", range(2, 40, 3))
def test_an_intrinsic_precision_raises_however_its_last_pivot_rounds(side):
    analysis, triangle = analyse(laplacian(side, side))
    with pytest.raises(NumericalError, match="not positive definite"):
        analysis.factorize(triangle.data)


@pytest.mark.parametrize(
    ("indptr", "indices", "message"),
    [
        ([0, 1, 3], [0, 0, 1], "diagonal"),
        ([0, 2, 2], [0, 1], "diagonal"),
        ([0, 3, 4, 5], [0, 2, 1, 1, 2], "unsorted"),
        ([0, 3, 4], [0, 1, 1, 1], "repeated"),
        ([0, 2, 3], [0, 2, 1], "from 0 to 1"),
        ([0, 1, 2], [0, 1, 1], "indptr"),
        ([0, 1, 2], [0.0, 1.0], "integers"),
    ],
)
def test_a_malformed_pattern_is_refused(indptr, indices, message):
    with pytest.raises(InputError, match=message):
        SymbolicFactorization(indptr, indices)


def test_values_of_the_wrong_length_are_refused():
    analysis, triangle = analyse(np.eye(3))
    with pytest.raises(InputError, match="3 entries"):
        analysis.factorize(np.ones(4))
    with pytest.raises(InputError, match="shape"):
        analysis.factorize(triangle.data).solve(np.ones(4))


def test_workers_share_one_analysis():
    analysis, triangle = analyse(lattice_precision(50, 50))
    expected = analysis.factorize(triangle.data).selected_inverse()
    sent = pickle.loads(pickle.dumps(analysis))
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(
            lambda scale: scale * sent.factorize(scale * triangle.data).selected_inverse(), range(1, 9)
        )
    assert_allclose(list(results), [expected] * 8, rtol=1e-10)


def test_a_factor_outlives_later_factorisations_and_failures():
    analysis, triangle = analyse(lattice_precision(20, 20))
    kept = analysis.factorize(triangle.data)
    expected = kept.selected_inverse()
    for scale in (2, 3, 4):
        with pytest.raises(NumericalError):
            analysis.factorize(-triangle.data)
        assert_allclose(scale * analysis.factorize(scale * triangle.data).selected_inverse(), expected)
    assert_array_equal(kept.selected_inverse(), expected)
    assert_array_equal(pickle.loads(pickle.dumps(kept)).selected_inverse(), expected)


def test_kernels_run_where_no_cache_can_be_written():
    namespace = {}
    exec("def double(x): return 2 * x", namespace)  # With no source file, numba finds nowhere to cache it.
    assert native.kernel(namespace["double"])(21) == 42


@given(st.integers(1, 30), st.integers(0, 200), st.integers(0, 99))
def test_pattern_covers_repeated_entries_in_either_triangle(size, count, seed):
    rows, columns = np.random.default_rng(seed).integers(size, size=(2, count))
    indptr, indices, positions = pattern_of(rows, columns, size)
    expected = np.eye(size)
    expected[rows, columns] = expected[columns, rows] = 1
    assert_array_equal(indptr, lower(expected).indptr)
    assert_array_equal(indices, lower(expected).indices)
    assert_array_equal(indices[positions], np.maximum(rows, columns))
    assert_array_equal(np.searchsorted(indptr, positions, side="right") - 1, np.minimum(rows, columns))


@given(st.integers(1, 30), st.sampled_from([0.3, 0.9, 1]), st.booleans(), st.integers(0, 99))
def test_forms_are_exact_on_the_pattern_and_nan_off_it(size, density, same, seed):
    rng = np.random.default_rng(seed)
    matrix = random_precision(size, density, 1, rng)
    triangle, inverse = lower(matrix), np.linalg.inv(matrix)
    left, right = (sparse.random_array((40, size), density=min(1, 3 / size), rng=rng).tocsr() for _ in "lr")
    left.data[::4] = 0
    right = left if same else right
    forms = bilinear_forms(triangle.indptr, triangle.indices, on_pattern(inverse, triangle), left, right)
    a, b = left.toarray(), right.toarray()
    outside = np.einsum("ij,jk,ik->i", a, matrix == 0, b) > 0
    assert_allclose(forms, np.where(outside, np.nan, np.einsum("ij,jk,ik->i", a, inverse, b)), atol=1e-12)


@given(st.integers(1, 30), st.integers(0, 99))
def test_weighted_gram_adds_the_lower_triangle(size, seed):
    rng = np.random.default_rng(seed)
    left, right = (sparse.random_array((25, size), density=0.15, rng=rng).tocsr() for _ in "lr")
    weights = rng.normal(size=25)
    product = left.toarray().T * weights @ right.toarray()
    triangle = lower(abs(product) + np.eye(size))
    out = np.ones(triangle.nnz)
    weighted_gram(triangle.indptr, triangle.indices, left, right, weights, out)
    assert_allclose(out, 1 + on_pattern(product, triangle), atol=1e-12)


def test_weighted_gram_refuses_an_entry_off_the_pattern():
    design = sparse.csr_array([[1.0, 0, 1]])
    with pytest.raises(InputError, match=r"\(2, 0\)"):
        weighted_gram(*pattern_of([1], [0], 3)[:2], design, design, [1.0], np.zeros(4))
