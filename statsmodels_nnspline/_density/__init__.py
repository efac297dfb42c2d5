"""Densities from histograms and samples."""
