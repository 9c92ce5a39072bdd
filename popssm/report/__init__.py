"""Reports: a small document model, its HTML and Markdown forms, and the plots of a fit."""
