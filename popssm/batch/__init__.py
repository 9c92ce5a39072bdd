"""Many fits at once: sets of models, and calibration by simulation."""
