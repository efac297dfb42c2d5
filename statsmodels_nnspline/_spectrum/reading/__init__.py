"""From the user's periodogram or series to checked arrays."""
