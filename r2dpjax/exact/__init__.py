"""Exact samplers: rational arithmetic on random bits from the operating system."""
