"""The best of all additive noise, or of all integer noise. docs/best-noise.md has the method."""
