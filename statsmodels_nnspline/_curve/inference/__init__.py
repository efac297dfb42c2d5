"""Inference from a fitted curve: its covariance, the limits of its intervals, and a Tweedie likelihood."""
