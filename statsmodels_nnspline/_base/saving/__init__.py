"""Saved results: their versioned state, its serialisation as built-in types, and the files that hold it."""
