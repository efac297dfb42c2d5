"""What the data show of their noise: its size and changes, its correlation, overdispersion, and outliers."""
