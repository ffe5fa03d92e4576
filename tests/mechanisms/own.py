"""A user's own mechanisms, which use only what docs/extending-mechanisms.md describes."""

import secrets

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, zeta

import r2dpjax as r2


class LogisticPair(r2.Pair):
    distance: jax.Array

    def largest_loss(self):
        return self.distance

    def infinite_mass(self):
        return 0.0

    def swapped(self):
        return self

    def delta(self, epsilon):
        return (
            (1 + 1e-14) * jnp.expm1((epsilon - self.distance) / 2) ** 2 / -jnp.expm1(-self.distance)
        )


class Logistic(r2.Mechanism):
    scale: jax.Array
    sensitivity: jax.Array = 1.0

    def log_density(self, x):
        return -x / self.scale - 2 * jax.nn.softplus(-x / self.scale) - jnp.log(self.scale)

    def log_tail(self, x):
        return jnp.log(2.0) - jax.nn.softplus(x / self.scale)

    def log_moment(self, p):
        return p * jnp.log(self.scale) + gammaln(p + 1) + jnp.log((2 - 2 ** (2 - p)) * zeta(p, 1))

    def draw_noise(self, key, shape):
        return self.scale * jax.random.logistic(key, shape + self.batch_shape)

    def entry_pair(self, shift):
        return LogisticPair((1 + 1e-15) * shift / self.scale)


class Lopsided(r2.AbstractMechanism):
    """Reports 0, 1 or 2 for a person's presence. Only a present person can give 2."""

    leak: jax.Array

    @property
    def batch_shape(self):
        return jnp.shape(self.leak)

    def tables(self):
        present = jnp.stack(jnp.broadcast_arrays(0.125, 0.875 - self.leak, self.leak), axis=-1)
        return present, jnp.array([0.625, 0.375, 0.0])

    def pair(self):
        return r2.DiscretePair(*self.tables())

    def exact_sampler(self):
        scale = 2**60
        ends = {0: (5 * scale // 8, scale), 1: (scale // 8, scale - int(self.leak * scale))}

        def report(values):
            draws = [secrets.randbelow(scale) for _ in values]
            return np.array(
                [
                    np.searchsorted(ends[bool(x)], u, "right")
                    for x, u in zip(values, draws, strict=True)
                ]
            )

        return report
