"""What can be learnt from a model or a fit: simulations, matrices, forecasts and checks."""
