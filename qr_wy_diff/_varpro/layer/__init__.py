"""A fit as a layer in JAX and PyTorch: the derivatives of its results.

The search runs on constants. What autodiff is to follow is then added to each result as a
*change*: an array whose value is zero, and whose derivative is that of the result.
"""
