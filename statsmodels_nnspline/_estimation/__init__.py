"""The statistical methods that the curve, the density and the spectrum share.

`pipeline` runs every fit, and is the place to start. The other modules supply its steps: likelihoods, Newton steps, the
choice of the smoothing parameter, the pilot, the check and refinement, and then covariances and draws.
"""
