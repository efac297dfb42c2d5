"""From a periodogram that the user gave, whose taper is unknown, to the ordinates that are fitted.

`frequencies` examines the grid, `noise` measures the scatter, and `separation` removes the lines.
"""
