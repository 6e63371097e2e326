"""Exact, differentiable geodesics on Stiefel, flag and Grassmann manifolds."""

from . import nn
from .analysis.averages import chordal_mean, frechet_median
from .analysis.clustering import kmeans
from .analysis.interpolation import interpolate
from .analysis.pca import tangent_pca
from .manifolds.kinds import Flag, Grassmann, Stiefel
from .manifolds.mean import frechet_mean
from .manifolds.result import LogResult
from .solvers.failure import ConvergenceError, ConvergenceWarning
from .solvers.options import SolverOptions
from .solvers.policy import Solver

__version__ = "0.2.0"

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "Flag",
    "Grassmann",
    "LogResult",
    "Solver",
    "SolverOptions",
    "Stiefel",
    "chordal_mean",
    "frechet_mean",
    "frechet_median",
    "interpolate",
    "kmeans",
    "nn",
    "tangent_pca",
]
