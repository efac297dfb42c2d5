"""What the fits share: likelihoods, Newton steps, smoothing, pilot averaging and covariance."""
