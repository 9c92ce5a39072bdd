"""The Kalman filter and smoother, in NumPy."""
