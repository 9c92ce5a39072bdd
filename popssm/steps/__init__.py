"""Lowering: a model's blocks become a few primitive steps, which are all that back ends know."""
