"""Frames inside ordinary networks: constraining weights, stepping them, and averaging them."""
