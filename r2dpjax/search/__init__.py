"""The search for the best noise. pyproject.toml lists its layers.

Nothing is imported here, so that the command line can read `rows` without JAX.
"""
