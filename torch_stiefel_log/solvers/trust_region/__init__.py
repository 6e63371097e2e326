"""The method of Nguyen (2021): SciPy's trust region on one pair at a time."""
