"""Fitting by NUTS, with the states integrated out or sampled."""
