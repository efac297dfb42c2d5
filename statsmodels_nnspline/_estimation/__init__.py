"""Losses, pilot fits, the choice of smoothing and covariances, in normalised units."""
