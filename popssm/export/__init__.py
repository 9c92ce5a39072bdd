"""Out to Stan and back: exported folders, Stan's CSV files, and programs edited by hand."""
