"""What the caller passed: the options, the model and the data."""
