"""Noise that is drawn for all the entries of a vector together."""
