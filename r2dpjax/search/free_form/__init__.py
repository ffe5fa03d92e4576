"""The best of all additive noise, or of all integer noise. docs/mathematics.md has the method."""
