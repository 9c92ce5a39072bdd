"""Forecasts, scenarios and risks."""
