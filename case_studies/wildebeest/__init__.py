"""Serengeti wildebeest: known removals, harvest scenarios and risk (Newman et al. 2014)."""
