"""The report of a fit, gathered from the sections of each analysis."""
