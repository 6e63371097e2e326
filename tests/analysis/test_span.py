"""JointSpan, against the dense route: with M = R^H R, the matrix R x is an ordinary frame."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import torch_stiefel_log as tsl

from ..support.samples import (
    C64,
    C128,
    F32,
    F64,
    check_one_direction,
    close,
    cluster,
    each_field,
    each_kind,
    frames,
    leaves,
    make,
)

N, PLANES = 40, tsl.Grassmann()

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CSR|CSC|invariant)")


def mass_matrix(n=N, dtype=F64, orders=6):
    """Of linear elements on a line, whose sizes span those orders of magnitude."""
    sizes = torch.logspace(-orders, 0, n + 1, dtype=F64)
    beside = torch.diag(sizes[1:-1], 1) * (0.6 + 0.8j if dtype.is_complex else 1)
    return (torch.diag(2 * (sizes[:-1] + sizes[1:])) + beside + beside.mH) / 6


def problem(manifold=PLANES, count=4, dtype=F64, mass=None):
    """M, R, and bases that are orthonormal in M."""
    mass = mass_matrix(dtype=dtype) if mass is None else mass
    root = torch.linalg.cholesky(mass.to(dtype)).mH
    points = cluster(manifold, count, len(mass), 3, radius=0.4, dtype=dtype)
    return mass, root, torch.linalg.solve_triangular(root, points, upper=True)


@each_kind
@each_field
def test_curves_means_distances_and_statistics_are_those_of_the_dense_route(kind, dtype):
    manifold = make(kind)
    mass, root, bases = problem(manifold, dtype=dtype)
    span = tsl.JointSpan(bases, mass)
    small, dense = span.encode(bases), root @ bases
    assert small.shape == (4, 12, 3)
    for job in (
        lambda z: tsl.interpolate(manifold, range(4), z)([0.3, 2.5]),
        lambda z: tsl.frechet_mean(manifold, z),
        lambda z: manifold.logmap(z[0], z[1:]),
    ):
        close(root @ span.decode(job(small)), job(dense), 1e-8)  # 100 times the solvers' tolerance
    for job in (
        lambda z: manifold.dist(z[0], z),
        lambda z: tsl.tangent_pca(manifold, z, 2).variances,
        lambda z: tsl.kmeans(manifold, z, 2).cost,
    ):
        close(job(small), job(dense), 1e-8)


FORMS = {
    "tensor": lambda m: m,
    "array": lambda m: m.numpy()[::-1].copy()[::-1],
    "list": lambda m: m.tolist(),
    "torch coo": lambda m: m.to_sparse(),
    "torch csr": lambda m: m.to_sparse_csr(),
    "torch csc": lambda m: m.to_sparse_csc(),
    "scipy csr": lambda m: sparse.csr_matrix(m.numpy()),
    "scipy coo": lambda m: sparse.coo_array(m.numpy()),
    "scipy dia": lambda m: sparse.dia_matrix(m.numpy()),
    "todense": lambda m: sparse.csr_matrix(m.numpy()).todense(),
    "operator": lambda m: aslinearoperator(m.numpy()),
    "function": lambda m: lambda v: m.to(v) @ v,
    "function that writes": lambda m: lambda v: v.copy_(m.to(v) @ v),
}


@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("field", "dtype"), [(F64, F64), (F64, C128), (C128, C128)], ids=str)
def test_every_form_of_the_matrix_keeps_its_products(form, field, dtype):
    mass, root, bases = problem(dtype=dtype, mass=mass_matrix(dtype=field))
    span = tsl.JointSpan(bases, FORMS[form](mass))
    small = span.encode(bases)
    close(small[0].mH @ small, (root @ bases[0]).mH @ root @ bases, 1e-12)
    close(root @ span.decode(small), root @ bases, 1e-12)


@given(
    n=st.sampled_from([1, 2, 5, 30]),
    columns=st.lists(st.integers(0, 5), min_size=1, max_size=8),
    orders=st.sampled_from([0, 6, 18]),
    unit=st.sampled_from([1e-30, 1.0, 1e30]),
    form=st.sampled_from(["weights", "matrix", "function"]),
)
def test_repeats_zeros_more_columns_than_rows_and_any_grading(n, columns, orders, unit, form):
    mass = unit * mass_matrix(n, orders=orders)
    mass = mass.diag().diag() if form == "weights" else mass
    root = torch.linalg.cholesky(mass).mH
    choices = torch.cat([torch.randn(n, 3), torch.eye(n, 2), torch.zeros(n, 1)], 1).double()
    dense = choices[:, columns]
    bases = torch.linalg.solve_triangular(root, dense, upper=True)
    inner = {"weights": mass.diag(), "matrix": mass, "function": mass.matmul}[form]
    span = tsl.JointSpan(bases, inner)
    small = span.encode(bases)
    assert small.shape == (min(n, len(columns)), len(columns))
    close(small.T @ small, dense.T @ dense)
    close(root @ span.decode(small), dense)
    whole = root @ span.decode(torch.eye(len(small), dtype=F64))
    close(whole.T @ whole, torch.eye(len(small)))


def test_an_ill_conditioned_matrix_takes_a_second_pass():
    """Scaling by the diagonal does nothing for a stiffness matrix."""
    turn = frames(N, N)
    stiffness = turn * torch.logspace(-9, 0, N, dtype=F64) @ turn.T
    span = tsl.JointSpan(turn[:, ::4], stiffness)
    small = span.encode(turn[:, ::4])
    # The matrix's own rounding is 1e-7 of its least eigenvalue.
    close(small.square().sum(0).log10(), torch.linspace(-9, 0, N)[::4], 1e-5)


@pytest.mark.parametrize("dtype", [F32, C64, torch.bfloat16])
@pytest.mark.parametrize("form", ["tensor", "strict function"])
def test_the_dtype_is_kept_with_its_accuracy(dtype, form):
    wide = C128 if dtype.is_complex else F64
    mass, root, bases = problem(dtype=wide)
    inner = mass.to(dtype).matmul if form == "strict function" and dtype.itemsize > 2 else mass
    span = tsl.JointSpan(bases.to(dtype), inner)
    small = span.encode(bases.to(dtype))
    back = span.decode(small)
    assert (small.dtype, back.dtype) == (dtype, dtype)
    assert small.is_contiguous()
    assert back.is_contiguous()
    rounding = 10 * torch.finfo(dtype).eps
    close(root @ back.to(wide), root @ bases, rounding)
    close(span.encode(back).to(wide), small.to(wide), rounding)


def test_tall_smooth_bases_in_single_precision():
    """They take several blocks of rows, and a float32 sum over them would be off by 1e-3."""
    n = 200_000
    place = (torch.arange(n, dtype=F64) + 0.5) / n
    modes = torch.stack([place**0, *(2**0.5 * (k * torch.pi * place).cos() for k in (1, 2))], 1)
    turned = torch.stack([modes[:, 0], 0.8 * modes[:, 1] + 0.6 * modes[:, 2]], 1)
    bases = torch.stack([modes[:, :2], turned, modes[:, :2]]).float()
    span = tsl.JointSpan(bases, np.full(n, 1 / n))
    small = span.encode(bases)
    close(PLANES.dist(small[0], small), [0, np.arccos(0.8), 0], 1e-6)
    # Eight roundings, in the norm of the weights. A single entry may err by sqrt(n) times more,
    # since a repeated column adds an arbitrary direction to the span, which may be an axis.
    close((span.decode(small) - bases).square().mean(-2).sqrt(), 0, 1e-6)


def test_two_bases_leave_room_for_the_shortest_geodesic_and_one_does_not():
    sphere, x = tsl.Stiefel(), frames(N, 1)
    ends = torch.stack([x, -x])
    close(sphere.dist(*tsl.JointSpan(ends).encode(ends)), torch.pi, 1e-8)
    with pytest.raises(ValueError, match="different components"):
        sphere.dist(*tsl.JointSpan(x).encode(ends))


@each_field
def test_gradients(dtype):
    mass, root, bases = problem(dtype=dtype)
    span, (leaf,) = tsl.JointSpan(bases, mass), leaves(bases)
    ours, theirs = (
        torch.autograd.grad(PLANES.dist(z[0], z[1:]).sum(), leaf)[0]
        for z in (span.encode(leaf), root @ leaf)
    )
    close(ours, theirs, 1e-8)
    small = span.encode(bases)
    check_one_direction(lambda z: root @ span.decode(z), small)
    check_one_direction(lambda z: span.encode(span.decode(z)).square(), small)


def test_batches_vmap_autocast_and_pickles():
    mass, _, bases = problem()
    bases = bases.float().view(2, 2, N, 3)
    span = tsl.JointSpan(bases, lambda v: mass @ v)
    small = span.encode(bases)
    close(span.encode(bases[1, 0, :, :2]), small[1, 0, :, :2], 1e-6)
    assert span.decode(span.encode(bases[:0])).shape == (0, 2, N, 3)
    close(torch.func.vmap(span.encode)(bases), small, 1e-6)
    with torch.autocast("cpu"):
        close(tsl.JointSpan(bases, mass.float().matmul).encode(bases).norm(dim=-2), 1, 1e-5)
    assert torch.equal(pickle.loads(pickle.dumps(span)).encode(bases), small)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="needs whole graphs")
def test_a_whole_graph_holds_both_methods_and_their_check():
    mass, _, bases = problem()
    span = tsl.JointSpan(bases, mass)
    both = torch.compile(lambda z: span.decode(span.encode(z)), backend="eager", fullgraph=True)
    close(both(bases), bases, 1e-9)
    with pytest.raises(ValueError, match="outside the joint span"):
        both(bases.flip(-2))


def with_entry(tensor, index, value):
    tensor = tensor.clone()
    tensor[index] = value
    return tensor


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m[1:, 1:], r"shape \(40,\) or \(40, 40\).*not \(39, 39\)"),
        (lambda m: m.diag()[:, None], r"not \(40, 1\)"),
        (lambda m: "mass.npz", "not a str"),
        (lambda m: m.to(C128), "inner is complex"),
        (lambda m: lambda v: 1j * v, "inner is complex"),
        (lambda m: lambda v: v[:, 0], r"shape \(40, 6\), not \(40,\)"),
        (lambda m: with_entry(m, (7, 8), torch.nan), "NaN or inf in row 7 of inner"),
        (lambda m: with_entry(m.diag(), 7, torch.inf), "NaN or inf in row 7 of inner"),
        (lambda m: sparse.triu(m.numpy()), "not symmetric.*both of its triangles"),
        (lambda m: m.tril().matmul, "not symmetric"),
        (lambda m: with_entry(m, 0, torch.eye(N)[0] * m[0, 0]), "not symmetric"),
        (lambda m: with_entry(m.diag(), 3, 0), "not positive definite, since row 3"),
        (lambda m: -m, "not positive definite, since row 0"),
        (lambda m: (-m).matmul, "not positive definite.*eigenvalues"),
        (lambda m: torch.ones_like(m), "not positive definite.*eigenvalues"),
        (lambda m: 2 - torch.eye(N), "not positive definite.*eigenvalues"),
    ],
)
def test_a_bad_matrix_is_named(spoil, message):
    mass, _, bases = problem()
    with pytest.raises((ValueError, TypeError), match=message):
        tsl.JointSpan(bases, spoil(mass))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda span, x: tsl.JointSpan(x.numpy()), "must be a torch.Tensor"),
        (lambda span, x: tsl.JointSpan(x[0, :, 0]), r"a vector is \(n, 1\)"),
        (lambda span, x: tsl.JointSpan(x[:0]), "no size of zero"),
        (lambda span, x: tsl.JointSpan(with_entry(x, 2, torch.nan)), r"NaN or inf in bases\[2\]"),
        (lambda span, x: tsl.JointSpan(x.to(C128), 1j + torch.ones(N)), "not symmetric"),
        (lambda span, x: span.encode(with_entry(x, (1, 0), torch.inf)), r"inf in bases\[1\]"),
        (lambda span, x: span.encode(x.mT), r"\(..., 40, p\) in this JointSpan\(n=40, r=12\)"),
        (lambda span, x: span.encode(x.to(C128)), "the span is real"),
        (lambda span, x: span.decode(x), r"\(..., 12, p\)"),
        (lambda span, x: span.decode(x[:, :12] * torch.nan), r"NaN or inf in frames\[0\]"),
    ],
)
def test_bad_bases_are_named(call, message):
    mass, _, bases = problem()
    with pytest.raises((ValueError, TypeError), match=message):
        call(tsl.JointSpan(bases, mass), bases)


@pytest.mark.parametrize(("dtype", "share"), [(F64, 1e-6), (F32, 1e-3)])
def test_what_lies_outside_is_named_and_the_remedy_works(dtype, share):
    mass, root, bases = problem()
    moved = with_entry(bases, 1, bases[1] + share * torch.linalg.solve(root, frames(N, 3)))
    bases, moved = bases.to(dtype), moved.to(dtype)
    with pytest.raises(ValueError, match=r"^bases\[1\]: outside the joint span"):
        tsl.JointSpan(bases, mass).encode(moved)
    span = tsl.JointSpan(torch.cat([bases, moved]), mass)
    close(root @ span.decode(span.encode(moved)).double(), root @ moved.double(), share / 100)
