"""The Stan back end.

Each part of a program (`unknowns`, `latent`, `kalman`, `surveys`, `marked`) prints its expressions
with a `Printer` and hands them to one template. `Program` assembles the templates' blocks.
"""
