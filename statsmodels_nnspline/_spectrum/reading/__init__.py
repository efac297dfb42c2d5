"""Conversion of the user's periodogram or series to validated arrays."""
