"""Levi-Civita parallel transport along a geodesic.

Write u = x A + N, and the transported vector as exp(t Omega) (x exp(tB) a + r), where Omega is
the rotation of R^n that drives the geodesic. The transport equation becomes

    a' = -horizontal(A a - exp(-tB) N^H r),      r' = -alpha N exp(tB) a + (1 - alpha) r A.

On a flag with alpha other than 1/2 no change of frame makes its coefficients constant, so it is
summed by Taylor's series. With r = r(0) exp((1 - alpha) t A) + N c, the unknowns a, c and N^H r
are p x p.
"""

import math

import torch
from torch import Tensor

from .. import tuning
from ..linalg.batches import cross_gram, gram
from ..linalg.expm import largest_eigenvalue, skew_expm, taylor_degree
from ..linalg.matrices import epsilon, identity, unit_scale
from .frames import nearest_frame, require_finite
from .geodesic import require_resolvable, rotate_far
from .metric import Geometry
from .rotation import Rotation


def parallel_transport(
    geometry: Geometry, x: Tensor, u: Tensor, v: Tensor, order: int = 0
) -> Tensor:
    """v carried to Exp_x(u), from raw inputs, with exact derivatives up to `order`."""
    x = nearest_frame(x, "x", order)
    require_resolvable(geometry, u)
    require_finite(v, "v")
    scale = unit_scale(v)
    x, u, v = torch.broadcast_tensors(x, u, v / scale)
    u_along, v_along = cross_gram(x, u), cross_gram(x, v)
    big_a, normal = geometry.horizontal(u_along), u - x @ u_along
    a, r, speed = geometry.horizontal(v_along), v - x @ v_along, gram(normal)
    seen = cross_gram(normal, r)
    # On spheres and Grassmannians A and a vanish, and the equation is trivial.
    if len(geometry.blocks) != 1 and (x.shape[-1] > 1 or x.is_complex()):
        a, c, seen = _integrate(geometry, big_a, speed, a, seen, order)
        r = r @ skew_expm((1 - geometry.alpha) * big_a, order) + normal @ c
    rotation = Rotation(geometry.turn(big_a), speed)
    if rotation.angle > tuning.LONG_ANGLE:
        return (rotate_far(geometry, x, big_a, normal, a, seen, order) + r) * scale
    change, f, g = rotation.whole(order=order + 1)
    return (x @ (a + change @ a - f @ seen) + normal @ (f @ a - g @ seen) + r) * scale


def _series_degree(own: float, coupling: float, twist: float, accuracy: float) -> int:
    """By the series of m' = (own + coupling exp(twist t)) m, which bounds the solution's."""
    terms = [1.0]
    while terms[-1] > accuracy:
        pulled = sum(twist**j / math.factorial(j) * term for j, term in enumerate(terms[::-1]))
        terms.append((own * terms[-1] + coupling * pulled) / len(terms))
    return len(terms) - 2


def _integrate(
    geometry: Geometry, big_a: Tensor, speed: Tensor, a: Tensor, seen: Tensor, order: int
) -> tuple[Tensor, Tensor, Tensor]:
    """exp(B) a, c and N^H r at t = 1."""
    alpha, turning = geometry.alpha, math.sqrt(largest_eigenvalue(big_a @ big_a))
    coupling = math.sqrt(alpha * largest_eigenvalue(speed))
    rates = turning * max(1, abs(1 - alpha)), coupling, turning * abs(geometry.twist)
    pieces = 1 + int(sum(rates) / tuning.TRANSPORT_PIECE)
    if pieces > tuning.MOST_TRANSPORT_PIECES:
        raise ValueError(
            f"u is too long for parallel transport, which would need {pieces} integration steps "
            f"(the limit is {tuning.MOST_TRANSPORT_PIECES}). Transport along shorter pieces of "
            "the geodesic."
        )
    own, coupling, twisting = (rate / pieces for rate in rates)
    degree = _series_degree(own, coupling, twisting, epsilon(a) / 2) + 2 * order + 2
    b, twists = big_a * (geometry.twist / pieces), [identity(a).expand_as(a)]
    for k in range(1, taylor_degree(twisting, epsilon(a)) + order + 1 if geometry.twist else 0):
        twists.append(twists[-1] @ b / k)
    # The series of exp(tB) on one piece, stacked to meet the latest terms first.
    series, one_piece = torch.stack(twists), skew_expm(b, order)

    def times_twist(terms: list[Tensor], inverse: bool) -> Tensor:
        if not geometry.twist:
            return terms[-1]
        latest = torch.stack(terms[: -len(series) - 1 : -1])
        return ((series.mH if inverse else series)[: len(latest)] @ latest).sum(0)

    state = torch.stack([a, torch.zeros_like(a), seen])
    for _ in range(pieces):
        terms = [state]
        for k in range(1, degree + 1):
            pull = -alpha * times_twist([term[0] for term in terms], False)
            push = times_twist([term[2] for term in terms], True)
            turned = (1 - alpha) * (terms[-1][1:] @ big_a)
            slope = geometry.horizontal(push - big_a @ terms[-1][0])
            terms.append(
                torch.stack([slope, turned[0] + pull, turned[1] + speed @ pull]) / (k * pieces)
            )
            state = state + terms[-1]
        series = series @ one_piece if geometry.twist else series
    return series[0] @ state[0], state[1], state[2]
