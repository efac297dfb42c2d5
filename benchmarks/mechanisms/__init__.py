"""Each pilot candidate, prior and special rule: how to take it out, and a scenario that it rescues.

`benchmarks.ablation` measures them all, and `tests/test_mechanisms.py` fails for any that stops paying its way.
"""

from benchmarks.mechanisms.curve import CURVE
from benchmarks.mechanisms.density import DENSITY
from benchmarks.mechanisms.spectrum import SPECTRUM

MECHANISMS = {"curve": CURVE, "density": DENSITY, "spectrum": SPECTRUM}
