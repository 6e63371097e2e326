"""The `geoopt.Manifold` interface, put together once for frames, flags and subspaces."""

import geoopt
from geoopt.manifolds.base import ScalingInfo

from .distances import DistanceMethods
from .points import PointMethods
from .tangents import TangentMethods
from .transport import TransportMethods


class FrameManifold(PointMethods, TangentMethods, TransportMethods, DistanceMethods):
    """The methods that `Stiefel`, `Flag` and `Grassmann` share.

    A point is stored as a frame: an n x p matrix with orthonormal columns, real or complex. A
    tangent is a matrix of the same shape that says in which direction, and how fast, a frame
    moves. Both come as tensors ``(..., n, p)``, whose leading dimensions broadcast.

    Results keep their input's dtype and device, and no input is modified. Empty batches, and
    strided or expanded tensors, work. Under ``geoopt.Scaled``, distances and velocities are in the
    scaled unit.

    Notes
    -----
    These rules hold for every method that does not say otherwise.

    - A point that has drifted counts as its nearest frame, while no entry of :math:`x^H x - I` is
      larger than 0.01.
    - A vector that is not tangent counts as its tangent part.
    - float16 and bfloat16 are computed in float32 and rounded back. Under autocast the result
      stays in float32.
    - NaN, inf, a point that is further off, p > n, and blocks that do not sum to p raise a
      ``ValueError`` that names the cause and the items.
    - Integer or mismatched dtypes raise ``TypeError``.
    """

    __scaling__ = geoopt.Manifold.__scaling__.copy()
    __scaling__["parallel_transport"] = ScalingInfo(u=-1)
    __scaling__["geodesic_flow"] = ScalingInfo(0, 1, u=-1)
    __scaling__["dist_lower_bound"] = ScalingInfo(1)
    __scaling__["chordal_dist"] = ScalingInfo(1)
    __scaling__["solve_log"] = ScalingInfo.NotCompatible
