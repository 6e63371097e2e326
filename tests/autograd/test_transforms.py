"""Higher derivatives, torch.func, the compiler and the precision modes."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, vmap
from torch.utils._python_dispatch import TorchDispatchMode

import torch_stiefel_log as tsl

from ..support.samples import (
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

IN_TORCH = tsl.SolverOptions(backend="torch")
each_map = pytest.mark.parametrize("name", ["exp", "log", "dist2", "mean"])


def problem(name, manifold, *batch, n=5, dtype=F64):
    """A map of two tensors, and inputs for it."""
    points = cluster(manifold, *batch, 3, n, 2, dtype=dtype)
    x, y, _ = points.unbind(-3)
    weights = torch.rand(*batch, 3, dtype=dtype.to_real()) + 0.5
    return {
        "exp": (manifold.expmap, x, 0.5 * torch.randn_like(x)),
        "log": (manifold.logmap, x, y),
        "dist2": (manifold.dist2, x, y),
        "mean": (lambda *z: tsl.frechet_mean(manifold, *z), points, weights),
    }[name]


@each_map
@each_kind
@each_field
@pytest.mark.parametrize("n", [3, 6])
def test_second_derivatives(name, kind, n, dtype):
    function, *inputs = problem(name, make(kind, 2), n=n, dtype=dtype)
    gradients = grad(lambda *z: function(*z).sin().real.sum(), (0, 1))
    check_one_direction(lambda *z: torch.cat([g.flatten() for g in gradients(*z)]), *inputs)
    if dtype == F64 and n == 6:
        assert gradgradcheck(function, leaves(*inputs), eps=1e-5, rtol=1e-4, fast_mode=True)


@each_kind
def test_second_derivatives_where_points_coincide(kind):
    manifold, x = make(kind, 2), frames(5, 2)
    assert gradgradcheck(manifold.expmap, leaves(x, 0 * x), fast_mode=True)
    assert gradgradcheck(manifold.logmap, leaves(x, x), fast_mode=True)
    assert gradgradcheck(manifold.dist2, leaves(x, x), fast_mode=True)
    mean = lambda points: tsl.frechet_mean(manifold, points)  # noqa: E731
    assert gradgradcheck(mean, leaves(x.expand(3, 5, 2)), eps=1e-5, fast_mode=True)


@each_map
def test_third_derivatives(name):
    function, first, second = problem(name, make("flag", 2))
    gradient = grad(lambda z: function(z, second).sin().sum())
    assert gradgradcheck(gradient, leaves(first), eps=1e-5, rtol=1e-4, fast_mode=True)


@each_map
@each_kind
def test_func_jacobians_match_autograd(name, kind):
    function, *inputs = problem(name, make(kind, 2))
    expected = torch.autograd.functional.jacobian(function, tuple(inputs))
    for transform in (jacrev, jacfwd):
        for actual, wanted in zip(transform(function, (0, 1))(*inputs), expected, strict=True):
            close(actual, wanted, 1e-8)


@each_map
def test_hessians_agree_in_every_order_of_modes(name):
    function, first, second = problem(name, make("stiefel", 2), n=3)
    loss = lambda z: function(z, second).sin().sum()  # noqa: E731
    expected = torch.autograd.functional.hessian(loss, first)
    assert expected.abs().max() > 0.01
    for second_derivative in (hessian(loss), jacfwd(jacfwd(loss)), jacrev(jacfwd(loss))):
        close(second_derivative(first), expected, 1e-7)


@each_map
@each_kind
def test_vmap_and_per_sample_gradients(name, kind):
    function, first, second = problem(name, make(kind, 2), 3)
    close(vmap(function, (1, 0))(first.movedim(0, 1), second), function(first, second))
    gradients = grad(lambda *z: function(*z).sin().sum(), (0, 1))
    batched = vmap(gradients, (0, None))(first, second[0])
    for index in range(3):
        for actual, expected in zip(batched, gradients(first[index], second[0]), strict=True):
            close(actual[index], expected, 1e-7)


def test_vmap_checks_its_input_and_carries_reports():
    manifold, (x, y) = tsl.Stiefel(), frames(2, 3, 6, 2)
    assert vmap(manifold.solve_log)(x, y).converged.tolist() == [True] * 3
    close(vmap(manifold.norm)(x, y), manifold.norm(x, y))
    with pytest.raises(ValueError, match="off the manifold"):
        vmap(manifold.logmap)(x, 2 * y)


def small_model():
    flag = tsl.Flag((1, 1))
    return torch.nn.Sequential(
        torch.nn.Linear(4, 4),
        tsl.nn.LeadingFrame(2),
        tsl.nn.FrameMap(flag, 6, 5),
        tsl.nn.FrechetConv1d(flag, 1, 1, 2),
        tsl.nn.FrechetMeanPool(flag, weights=[1, 2], learnable=True),
        tsl.nn.Log(flag, 5, 2),
        tsl.nn.Exp(flag, 5, 2),
        tsl.nn.PrototypeDistance(flag, 5, 2, 3),
        torch.nn.Linear(3, 2),
    )


def model_input():
    return torch.randn(2, 1, 1, 6, 4) + 0.1 * torch.randn(2, 1, 3, 6, 4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_compile_gives_eager_results():
    model, x = small_model().double(), model_input().double()
    results = []
    for runner in (model, torch.compile(model, backend="aot_eager")):
        output = runner(x)
        results.append([output, *torch.autograd.grad(output.sum(), list(model.parameters()))])
    for compiled, eager in zip(*results, strict=True):
        close(compiled, eager, 1e-7)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_modes_without_gradients(mode):
    model, x = small_model(), model_input()
    with mode():
        output = model(x)
    assert not output.requires_grad
    trained = model(x)
    trained.sum().backward()
    close(output, trained.detach(), 1e-5)


def test_a_model_trains_under_autocast():
    model, x = small_model(), model_input()
    with torch.autocast("cpu", torch.bfloat16):
        model(x).sum().backward()
        geometric = model[1:-1](x)
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
    assert geometric.dtype == F32
    close(geometric, model[1:-1](x), 1e-5)


@each_map
@each_kind
@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_single(name, kind, half):
    function, *inputs = problem(name, make(kind, 2), 3, dtype=F32)
    inputs = leaves(*(z.to(half) for z in inputs))
    output = function(*inputs)
    assert torch.equal(output, function(*(z.float() for z in inputs)).to(half))
    output.sum().backward()
    assert all(z.grad.dtype == half and z.grad.isfinite().all() for z in inputs)


def test_a_nan_cotangent_passes_through_for_a_gradient_scaler_to_see():
    manifold = tsl.Stiefel()
    x, y = leaves(*cluster(manifold, 2, 2, 6, 2).unbind(1))
    scale = torch.tensor([torch.inf, 1.0], dtype=F64).reshape(2, 1, 1)
    (manifold.logmap(x, y) * scale).sum().backward()
    assert y.grad.isfinite().flatten(1).all(1).tolist() == [False, True]


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.namespace == "torch_stiefel_log":
            with self:  # to see inside the operator
                return function._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args)
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.untyped_storage().nbytes() // result.itemsize)
        return result


@each_kind
def test_distances_to_prototypes_form_no_frame_per_pair(kind):
    manifold, n = make(kind, 2, options=IN_TORCH), 2000
    x, prototypes = leaves(*cluster(manifold, 40, n, 2).split(20))
    with LargestTensor() as largest:
        manifold.dist2(x.unsqueeze(1), prototypes).sum().backward()
    assert 0 < largest.entries <= 2 * x.numel()


@each_map
def test_no_square_matrix_of_the_ambient_size(name):
    function, *inputs = problem(name, make("flag", 2, options=IN_TORCH), n=1000)
    with LargestTensor() as largest:
        function(*leaves(*inputs)).sum().backward()
    assert 0 < largest.entries < 1000**2 / 10


@each_map
def test_tensors_are_made_on_the_inputs_device(name):
    """With another default device, anything created without naming one would clash."""
    function, *inputs = problem(name, make("flag", 2), 2)
    inputs = leaves(frames(*inputs[0].shape), inputs[1])
    expected = function(*inputs)
    with torch.device("meta"):
        output = function(*inputs)
        output.sum().backward()
    close(output, expected)


@each_map
@each_kind
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("options", [None, IN_TORCH])
def test_a_gpu_gives_the_cpus_results(name, kind, options):
    """By default, inputs this small would be solved on the host."""
    function, *inputs = problem(name, make(kind, 2, options=options), 4)
    on_gpu = leaves(*(z.cuda() for z in inputs))
    close(function(*on_gpu).cpu(), function(*inputs), 1e-9)
    assert gradcheck(function, on_gpu, eps=1e-5, fast_mode=True, nondet_tol=1e-9)
