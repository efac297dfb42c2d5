"""Spectral lines: the test for them, and their removal from each kind of input.

`detection` has the test. `sinusoids` fits lines to trials, and `subtraction` removes them from those. `kernel` unmixes
them from an untapered periodogram, and `masking` leaves their ordinates out of any other periodogram.

A line's peak in a periodogram consists of the *main lobe* of the taper's spectral window, and a *skirt* of leakage on
both sides. The *background* is the smooth spectrum beneath it.
"""
