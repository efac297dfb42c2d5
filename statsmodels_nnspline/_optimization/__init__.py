"""The convex semi-infinite program, its solvers and its certificate.

    minimise a quadratic cost of the spline's coefficients
    subject to inequalities that hold at every x, and a few linear equalities

`solve` is the entry point. `objective` defines the cost, and `region` the feasible set, with the terms *anchor*,
*site*, *level* and *lift*. The main method is in `cutting_plane`, and the alternatives are in `baselines`. "The paper"
is always that of Arai and Kitahara (arXiv:2605.03711).
"""
