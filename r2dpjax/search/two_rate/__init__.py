"""The direct solver, which finds the best of all laws and certifies it."""
