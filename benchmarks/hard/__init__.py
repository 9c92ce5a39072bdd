"""Ordinary models that are hard to fit fast. Each module has a `model` and a `load_data`."""

MODELS = ("shrike", "ages", "colonies", "swallow")
