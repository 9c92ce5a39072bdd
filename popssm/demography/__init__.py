"""Projection matrices, growth rates, and the drivers of past change."""
