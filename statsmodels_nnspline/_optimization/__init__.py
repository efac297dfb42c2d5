"""The semi-infinite program, its solvers and its certificate."""
