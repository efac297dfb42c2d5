"""Spline spaces, their banded algebra and the minima of their pieces."""
