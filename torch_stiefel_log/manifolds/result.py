"""What `solve_log` returns."""

from typing import NamedTuple

from torch import Tensor


class LogResult(NamedTuple):
    """What ``solve_log`` returns: a batch of logs, and how each was found.

    All but ``tangent`` have the batch's shape, ``(...)``.

    Attributes
    ----------
    tangent : Tensor
        ``(..., n, p)``, differentiable. Where ``converged`` is false, the best vector found.
    converged : Tensor of bool
        Whether ``residual`` is within the tolerance.
    residual : Tensor
        The Frobenius distance from the geodesic's end to y, or to y's flag, plus an estimate
        of the rounding in ``tangent``.
    iterations : Tensor of int
        Shooting, descent, Newton and trust-region steps, summed over all starts.
    solver : Tensor of int
        The `Solver` whose answer was kept.
    proven_shortest : Tensor of bool
        Whether no shorter geodesic can exist. False means unproven, not longer.

    Examples
    --------
    >>> x, y = tsl.Grassmann().random(2, 6, 2)
    >>> result = tsl.Grassmann().solve_log(x, y)
    >>> bool(result.converged), bool(result.proven_shortest), tsl.Solver(int(result.solver)).name
    (True, True, 'CLOSED_FORM')
    """

    tangent: Tensor
    converged: Tensor
    residual: Tensor
    iterations: Tensor
    solver: Tensor
    proven_shortest: Tensor
