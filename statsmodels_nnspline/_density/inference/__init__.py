"""The fitted spline as a `distribution`, and the `intervals` of its probabilities, which allow for `crowding`."""
