"""Fitting: NUTS on a Stan program, maximum likelihood, and the particle methods."""
