"""What arrives. A generator maps positions in a stream of length n to items (integers from 0) or to values."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..protocols.batch import Ints

Elements = NDArray[Any]
MakeElements = Callable[[Ints, int, np.random.Generator], Elements]

_PERIOD = 1024  # a power of two, like many steps and numbers of sites, so that a fixed stride would resonate

ITEMS: dict[str, MakeElements] = {
    "zipf": lambda at, n, rng: rng.zipf(1.2, len(at)) % 10**6,
    "distinct": lambda at, n, rng: at,
}

VALUES: dict[str, MakeElements] = {
    "drifting": lambda at, n, rng: at / n + rng.normal(0, 0.2, len(at)),
    "sorted": lambda at, n, rng: at.astype(float),
    "periodic": lambda at, n, rng: (at % _PERIOD).astype(float),
    "tied": lambda at, n, rng: rng.geometric(0.5, len(at)).astype(float),
}
