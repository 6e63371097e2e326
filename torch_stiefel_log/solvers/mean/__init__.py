"""The Frechet mean: its sets, its start and its descent."""
