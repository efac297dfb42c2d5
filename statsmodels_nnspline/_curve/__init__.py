"""The nonnegative smoothing spline for (x, y) data.

`model` is the entry, and docs/smoothing-method.md describes the method.
"""
