"""Spectral lines: the test for them, and their removal from each kind of input."""
