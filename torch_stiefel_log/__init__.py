"""Exact, differentiable geodesics on Stiefel, flag and Grassmann manifolds."""

from . import geoopt_import, nn  # noqa: F401  (it must come before any import of geoopt)
from .analysis.angles import principal_angles
from .analysis.averages import chordal_mean, frechet_median, tangent_mean
from .analysis.clustering import kmeans
from .analysis.grids import interpolate_grid
from .analysis.interpolation import interpolate
from .analysis.pca import tangent_pca
from .analysis.span import JointSpan
from .manifolds.kinds import Flag, Grassmann, Stiefel
from .manifolds.mean import frechet_mean
from .manifolds.result import LogResult
from .nn.padding import pad_sets
from .solvers.core.builds import has_core
from .solvers.failure import ConvergenceError, ConvergenceWarning
from .solvers.options import SolverOptions
from .solvers.policy import Solver
from .training.averaging import average_states, project_
from .training.constrain import constrain
from .training.following import follow_geodesics
from .training.parametrize import parametrize
from .training.unconstrain import unconstrain

__version__ = "0.4.0"

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "Flag",
    "Grassmann",
    "JointSpan",
    "LogResult",
    "Solver",
    "SolverOptions",
    "Stiefel",
    "average_states",
    "chordal_mean",
    "constrain",
    "follow_geodesics",
    "frechet_mean",
    "frechet_median",
    "has_core",
    "interpolate",
    "interpolate_grid",
    "kmeans",
    "nn",
    "pad_sets",
    "parametrize",
    "principal_angles",
    "project_",
    "tangent_mean",
    "tangent_pca",
    "unconstrain",
]
