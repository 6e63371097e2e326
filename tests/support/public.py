"""One call of every public function, for the properties that all of them must have.

A call's arguments are drawn by their names. `test_every_public_name_is_covered` fails for an
export that has no call, and a manifold's methods are found by inspection.
"""

import inspect
from dataclasses import dataclass, field, fields, is_dataclass

import torch

import torch_stiefel_log as tsl
from torch_stiefel_log.manifolds.base import FrameManifold

from .samples import F64, cluster, make

N, P = 6, 3


@dataclass
class Call:
    """`degrees` gives, for some tensors by name, the power with which the result scales."""

    function: object
    tensors: dict
    degrees: dict = field(default_factory=dict)

    def __call__(self, *tensors):
        return tensors_of(self.function(*(tensors or self.tensors.values())))


def tensors_of(result):
    if isinstance(result, torch.Tensor):
        return [result]
    if is_dataclass(result):
        result = [getattr(result, each.name) for each in fields(result)]
    if isinstance(result, dict):
        result = list(result.values())
    parts = result if isinstance(result, list | tuple) else []
    return [tensor for part in parts for tensor in tensors_of(part)]


def _samples(manifold, dtype):
    """Columns are contiguous, so that a result which follows its input's layout is caught."""
    points = cluster(manifold, 4, N, P, radius=0.5, dtype=dtype)
    real, noise = dtype.to_real(), torch.randn(3, 4, N, P, dtype=dtype) / 4
    drawn = {"x": points, "y": points.roll(1, 0), "points": points}
    drawn |= dict(zip(["u", "v", "features"], noise, strict=True))
    drawn |= {"a": drawn["features"], "to": points.roll(2, 0)}
    drawn = {name: z.mT.contiguous().mT for name, z in drawn.items()}
    return drawn | {
        "t": torch.rand(4, dtype=real),
        "weights": torch.rand(4, dtype=real) + 1,
        "times": torch.tensor([0, 1, 3, 4], dtype=F64),
        "vectors": torch.randn(N, 8, dtype=dtype).T,
    }


# The methods in which a vector enters linearly, or as a length.
_HOMOGENEOUS = {
    "proju": {"u": 1},
    "egrad2rgrad": {"u": 1},
    "norm": {"u": 1},
    "projx": {"x": 0},
    "orthonormalise": {"a": 0},
    "transp": {"v": 1},
    "transport": {"v": 1},
    "parallel_transport": {"v": 1},
    "transp_follow_retr": {"v": 1},
    "transp_follow_expmap": {"v": 1},
    "inner": {"u": 1, "v": 1},
    "component_inner": {"u": 1, "v": 1},
}
_TAKE_NO_TENSOR = {"random", "origin"}
_ALIASES = {"orthonormalize"}
ALL_METHODS = [
    name
    for name, member in inspect.getmembers(FrameManifold, inspect.isfunction)
    if member.__module__.startswith(tsl.__name__) and name[0] != "_" and name != "extra_repr"
]
METHODS = [name for name in ALL_METHODS if name not in _TAKE_NO_TENSOR | _ALIASES]


def _merge(m, points, weights):
    model = tsl.nn.Log(m, N, P, dtype=points.dtype)
    return tsl.average_states(model, [{"base": each} for each in points], weights)


def _signed(weights):
    return weights * weights.new_tensor([1, 1, -0.5, 1])


def _curve(m, times, points):
    curve = tsl.interpolate(m, times, points)
    return curve(times[1:] / 2), curve.bases, curve.terms


def _grid(m, times, points):
    surface = tsl.interpolate_grid(m, [times[:2], times[2:]], points.unflatten(0, (2, 2)))
    return surface(torch.stack([times[:2].mean(), times[2:].mean()]))


def _pca(m, points):
    pca = tsl.tangent_pca(m, points, 2)
    return pca, pca.inverse_transform(pca.transform(points))


# Each takes the manifold, and then the samples that its arguments name.
FUNCTIONS = {
    "frechet_mean": lambda m, points, weights: tsl.frechet_mean(m, points, weights),
    "frechet_median": lambda m, points, weights: tsl.frechet_median(m, points, weights),
    "chordal_mean": lambda m, points, weights: tsl.chordal_mean(m, points, weights),
    "principal_angles": lambda m, x, y: tsl.principal_angles(x[..., :2], y),
    "tangent_mean": lambda m, points, weights: tsl.tangent_mean(m, points, _signed(weights)),
    "interpolate": _curve,
    "interpolate_grid": _grid,
    "tangent_pca": _pca,
    "kmeans": lambda m, points: tsl.kmeans(m, points, 2),
    "average_states": _merge,
    "pad_sets": lambda m, points: tsl.pad_sets([points[:1], points[1:]]),
}
# Each layer's arguments after the manifold, its input, and that input's degree if it has one.
LAYERS = {
    "LeadingFrame": (None, "features", 0),
    "NearestFrame": ((), "features", 0),
    "Projector": ((), "x", None),
    "FrameMap": ((N, 4), "x", None),
    "BatchNorm": ((N, P), "x", None),
    "FrechetMeanPool": ((), "x", None),
    "FrechetConv1d": ((1, 2, 3), "sequence", None),
    "FrechetConv2d": ((1, 2, (1, 3)), "image", None),
    "Log": ((N, P), "x", None),
    "Exp": ((N, P), "u", None),
    "PrototypeDistance": ((N, P, 2), "x", None),
    "NestedProjection": ((N, P), "vectors", 1),
    "SubspaceClassifier": ((N, P, 2), "vectors", 0),
}
CHANGE_THEIR_ARGUMENT = {"constrain", "follow_geodesics", "parametrize", "project_", "unconstrain"}
NAMES = [*METHODS, *FUNCTIONS, *LAYERS]


def call_of(name, kind="flag", dtype=F64, backend="auto"):
    if (name, kind) == ("Projector", "stiefel"):  # which it refuses
        kind = "grassmann"
    manifold = make(kind, options=tsl.SolverOptions(backend=backend))
    samples = _samples(manifold, dtype)
    if name in LAYERS:
        sizes, argument, degree = LAYERS[name]
        samples |= {"sequence": samples["x"][None], "image": samples["x"][None, None]}
        layer = getattr(tsl.nn, name)(*([P] if sizes is None else [manifold, *sizes]), dtype=dtype)
        return Call(
            layer, {argument: samples[argument]}, {} if degree is None else {argument: degree}
        )
    if name in FUNCTIONS:
        names = list(inspect.signature(FUNCTIONS[name]).parameters)[1:]
        degrees = {each: 0 for each in names if each in ("weights", "times")}
        tensors = {each: samples[each] for each in names}
        return Call(lambda *z: FUNCTIONS[name](manifold, *z), tensors, degrees)
    method = getattr(manifold, name)
    names = [each for each in inspect.signature(method).parameters if each != "keepdim"]
    return Call(method, {each: samples[each] for each in names}, _HOMOGENEOUS.get(name, {}))
