"""Winter-run chinook salmon: two hidden process models (Newman et al. 2006)."""
