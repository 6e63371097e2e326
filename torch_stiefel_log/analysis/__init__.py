"""Curves and statistics, as short programs on the manifolds."""
