"""The Kalman filter, written in Stan."""
