"""Pairs of output distributions on neighbouring inputs, from which every guarantee follows."""
