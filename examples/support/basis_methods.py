"""Ways to predict a basis at new parameters from the bases at known ones."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.interpolate import CubicSpline, RBFInterpolator
from torch import Tensor

import torch_stiefel_log as tsl

RBF_NEIGHBOURS = 40
_TIE = 1e-4  # so that rounding, as in a float32 file, does not choose between equal nodes


def grid_axes(parameters: Tensor) -> list[Tensor] | None:
    """The axes, if these distinct rows fill a grid."""
    axes = [column.unique() for column in parameters.T]
    return axes if math.prod(map(len, axes)) == len(parameters) else None


def first_smallest(values: Tensor) -> Tensor:
    return (values <= values.amin(-1, keepdim=True) + _TIE).byte().argmax(-1)


@dataclass
class Task:
    """Bases `(N, n, r)` at sorted parameters `(N, d)`, and the queries `(Q, d)` to predict at."""

    parameters: Tensor
    bases: Tensor
    queries: Tensor

    def in_unit_box(self, values: Tensor) -> Tensor:
        low, high = self.parameters.aminmax(dim=0)
        return (values - low) / (high - low)

    @functools.cached_property
    def weights(self) -> Tensor:
        """`(Q, N)`: each node's share in the spline on a grid, or else in an RBF interpolant."""
        axes = grid_axes(self.parameters)
        if axes is None:
            nodes, queries = (self.in_unit_box(z).numpy() for z in (self.parameters, self.queries))
            shares = RBFInterpolator(nodes, np.eye(len(nodes)), RBF_NEIGHBOURS, kernel="cubic")
            return torch.from_numpy(shares(queries))
        weights = self.queries.new_ones(len(self.queries), 1)
        for axis, column in zip(axes, self.queries.T, strict=True):
            along = torch.from_numpy(CubicSpline(axis.numpy(), np.eye(len(axis)))(column.numpy()))
            weights = (weights.unsqueeze(2) * along.unsqueeze(1)).flatten(1)
        return weights

    def nearest(self, values: Tensor) -> Tensor:
        return first_smallest(torch.cdist(*map(self.in_unit_box, (values, self.parameters))))

    def in_charts(self, manifold: tsl.Flag, centres: Tensor) -> Tensor:
        """For each query, the mean of the nodes that have weight, in the chart at its centre."""
        count = int((self.weights != 0).sum(1).max())
        nodes = self.weights.abs().topk(count).indices
        weights = self.weights.gather(1, nodes)
        return tsl.tangent_mean(manifold, self.bases[nodes], weights, base=self.bases[centres])


def exact(task: Task, manifold: tsl.Flag) -> Tensor:
    axes = grid_axes(task.parameters)
    if axes is None:
        return task.in_charts(manifold, task.nearest(task.queries))
    points = task.bases.unflatten(0, [len(axis) for axis in axes])
    return tsl.interpolate_grid(manifold, axes, points)(task.queries)


def procrustes(task: Task, manifold: tsl.Flag) -> Tensor:
    """Align the frames, interpolate their entries, and take the polar factor."""
    axes, weights = grid_axes(task.parameters), task.weights.to(task.bases)
    if axes is not None:
        aligned = _aligned_outwards(manifold, task.bases.unflatten(0, [*map(len, axes)]))
        return manifold.projx(torch.tensordot(weights, aligned.flatten(0, -3), 1))
    sums = [
        torch.tensordot(w[w != 0], manifold.align(task.bases[w != 0], task.bases[nearest]), 1)
        for w, nearest in zip(weights, task.nearest(task.queries), strict=True)
    ]
    return manifold.projx(torch.stack(sums))


def _aligned_outwards(manifold: tsl.Flag, grid: Tensor) -> Tensor:
    """Each frame follows its neighbour, from the middle, which did better than one anchor."""
    if grid.ndim == 2:
        return grid
    slices, middle = list(grid.unbind(-3)), grid.shape[-3] // 2
    slices[middle] = _aligned_outwards(manifold, slices[middle])
    for i in [*range(middle + 1, len(slices)), *reversed(range(middle))]:
        slices[i] = manifold.align(slices[i], slices[i - 1 if i > middle else i + 1])
    return torch.stack(slices, -3)


def projectors(task: Task, manifold: tsl.Flag) -> Tensor:
    """Interpolate the sum of the nested subspaces' projectors, and take its leading eigenspace."""
    widths = torch.tensor(manifold.blocks)
    depths = torch.arange(len(widths), 0, -1).repeat_interleave(widths)
    # In the span of all the bases, a projector has at most N r rows, however large n is.
    span, columns = torch.linalg.qr(task.bases.transpose(0, 1).flatten(1))
    sums = [columns * torch.outer(w, depths).flatten() @ columns.mH for w in task.weights]
    return span @ torch.linalg.eigh(torch.stack(sums)).eigenvectors[..., -len(depths) :]


def one_chart(task: Task, manifold: tsl.Flag) -> Tensor:
    """Interpolate the logs from the node that is nearest to the middle."""
    return task.in_charts(manifold, task.nearest(sum(task.parameters.aminmax(dim=0))[None] / 2))


def one_grassmann_chart(task: Task, _: tsl.Flag) -> Tensor:
    return one_chart(task, tsl.Grassmann())


def nearest_basis(task: Task, _: tsl.Flag) -> Tensor:
    return task.bases[task.nearest(task.queries)]


METHODS = {
    "this library": exact,
    "Procrustes": procrustes,
    "projectors": projectors,
    "one flag chart": one_chart,
    "one Grassmann chart": one_grassmann_chart,
    "nearest basis": nearest_basis,
}
WITHOUT_BLOCKS = {"one Grassmann chart", "nearest basis"}
