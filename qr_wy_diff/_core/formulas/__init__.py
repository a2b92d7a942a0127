"""The equations of arXiv:2409.13374, forward and reverse, each written once.

Nothing here imports an array library or asks which one it runs on: every step is a method
of `Algebra`, passed as ``ops``, or arithmetic on small matrices.

Names follow the paper. A suffix gives the block, so ``Y_nn`` is the first k = min(m, n)
rows of Y, and ``_mp`` is the last p = m - k columns. A leading ``d`` marks a tangent and
``_bar`` a cotangent. The conjugate transpose ^H replaces the paper's ^T.
"""
