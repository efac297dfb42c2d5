"""Conversion of the user's histogram, table or sample to counts between finite edges."""
