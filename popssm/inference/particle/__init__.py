"""The exact model by particles: fits, updates, and corrections of Stan's fits."""
