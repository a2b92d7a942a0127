"""The derivative of the model, and the Jacobians of the projected residual."""
