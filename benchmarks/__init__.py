"""Benchmarks of speed, and the experiments of the paper. Not part of the installed package."""
