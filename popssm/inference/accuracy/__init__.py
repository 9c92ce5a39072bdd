"""Measuring the error of an approximation against the exact model, and removing it."""
