"""British lapwings: an index joined to ring recoveries (Besbeas et al. 2002)."""
