"""The smoother for (x, y) data."""
