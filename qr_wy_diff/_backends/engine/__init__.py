"""The one way in which a tall matrix is worked on, in memory or out of it.

Every tall matrix in the formulas is, below its first k rows, a sum of a few fixed
sources times small matrices. The sources are the caller's arrays and one orthonormal
basis. So a product with a small matrix only changes the coefficients, and an inner
product needs only the inner products of the sources, which one pass finds together. A
second pass writes the results.

`symbolic` is the algebra that does this bookkeeping, and `reconstruction` factorises.
`passes` says what a pass does to a run of rows, and `chunks` has its kernels. A library
supplies a `Runner`: Dask one of tasks, and NumPy one of threads.
"""
