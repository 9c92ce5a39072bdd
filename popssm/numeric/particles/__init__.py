"""Sequential Monte Carlo for the exact discrete model.

A particle is one guess at the population and its unknowns. Each year the particles are moved on
by the model itself, weighted by how well they explain that year's counts, and resampled, so that
good guesses multiply. The mean weight is an unbiased estimate of the likelihood.
"""
