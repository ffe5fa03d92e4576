"""The experiments of Mohammady et al., "R²DP" (ACM CCS 2020), run again on public data."""
