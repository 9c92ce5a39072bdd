"""The NumPy back end: data aligned by year, the exact simulator, filters and likelihoods."""
