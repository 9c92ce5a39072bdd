"""The forward algorithm over whole animals, in NumPy."""
