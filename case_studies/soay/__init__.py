"""Soay sheep: measurement error, hidden rates and missing censuses (Tavecchia et al. 2009)."""
