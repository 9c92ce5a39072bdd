"""Simulating a model's population, and whole new data sets."""
