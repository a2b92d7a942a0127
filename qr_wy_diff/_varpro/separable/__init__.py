"""What the solver sees: the residual at the best coefficients, and its Jacobian.

All of it works on the triangular factor to which the data reduces the model's m rows.
"""
