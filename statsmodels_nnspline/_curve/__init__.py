"""The nonnegative smoothing spline for (x, y) data. `model` is the entry; docs/smoothing.md describes the method."""
