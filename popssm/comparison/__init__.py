"""Ranking and averaging models."""
