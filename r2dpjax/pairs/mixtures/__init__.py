"""The pairs of noise with a random rate. Their densities need `jax.grad`, and so JAX."""
