"""British grey seals: a metapopulation with movement (Newman et al. 2009)."""
