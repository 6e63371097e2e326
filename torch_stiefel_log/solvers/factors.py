"""Block polar factors and their gradients, by the direct route wherever a matrix is regular.

The caller gives the careful route, for matrices of low rank or extreme scale, and for bad input.
"""

from collections.abc import Callable

from torch import Tensor

from ..geometry.block_polar import block_polar_gradient
from ..geometry.metric import Geometry
from ..linalg.batches import Solve, redo
from ..linalg.factorisations import eigh
from . import core
from .options import Settings


def factor(
    blocks: tuple[int, ...], settings: Settings, careful: Callable[[Tensor], Tensor], a: Tensor
) -> Tensor:
    """The factor of a for these blocks of columns, which `careful(a)` gives too."""
    return core.run("factors", Geometry(1.0, blocks), settings, (a,), lambda a: [careful(a)])[0]


def factor_gradient(
    blocks: tuple[int, ...], settings: Settings, careful: Solve, *inputs: Tensor
) -> Tensor:
    """For a, a cotangent, a's factor and whatever else `careful` takes: the gradient in a."""
    geometry = Geometry(1.0, blocks)

    def reference(a: Tensor, b: Tensor, q: Tensor, *state: Tensor) -> list[Tensor]:
        gradient, is_regular = block_polar_gradient(geometry, a, q, b)
        return redo([gradient], ~is_regular, careful, (a, b, q, *state))

    return core.run("factor_gradients", geometry, settings, inputs, reference)[0]


def eigenpairs(settings: Settings, a: Tensor) -> tuple[Tensor, Tensor]:
    """`eigh` of matrices in double precision, whose squares do not overflow."""

    def reference(a: Tensor) -> list[Tensor]:
        values, vectors = eigh(a)
        return [values.unsqueeze(-2).to(a.dtype), vectors]

    values, vectors = core.run("eigh", Geometry(1.0), settings, (a,), reference)
    return values.real.squeeze(-2), vectors
