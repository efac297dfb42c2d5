"""Power spectra from periodograms and series."""
