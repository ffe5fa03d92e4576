"""Grids of problems, with checkpoints, on many devices."""
