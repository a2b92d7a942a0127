"""The linear least squares problem for the coefficients, at one x."""
