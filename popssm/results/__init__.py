"""Draws under the user's own names: labels, summaries, diagnostics and storage."""
