"""Independent random streams from one seed. Without a seed, each is drawn from the system."""

import numbers

import numpy as np

from ..errors import ConfigError


def generator(seed: int | None, *path: int) -> np.random.Generator:
    if seed is not None and (not isinstance(seed, numbers.Integral) or seed < 0):
        raise ConfigError(f"a seed must be a whole number that is not negative, not {seed!r}")
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=path)))
