"""From a series, or from several trials, to the ordinates that are fitted. A series is a single trial.

`batches` holds the trials of one length, `tapers` blends their periodograms by leakage, `trials` holds the blends of
all the lengths, and `average` averages them. `separation` subtracts the lines first. `bursts` measures the errors of
non-Gaussian data.

Throughout, frequencies are in cycles per sample, and power is one-sided. A *Fourier step* is 1 / n for trials of n
values, and their *half steps* are the frequencies k / (2 n), for k = 0 to n.
"""
