"""The search for the best noise.

Nothing is imported here, so that the command line can read `solvers.rows` without JAX.
"""
