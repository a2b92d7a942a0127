"""Our functions as each framework spells its own, for swapping one import.

The framework's function is the specification. An argument that it refuses is passed on to
it, so that the error is its own too.
"""
