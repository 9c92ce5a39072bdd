"""Checks of a model and of its fit, with their plots and their sections of a report."""
