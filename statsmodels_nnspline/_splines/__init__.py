"""Spline spaces and their knots, banded linear algebra, and the minima of polynomial pieces."""
