"""Running any solver: compiled, in chunks, with every result checked."""
