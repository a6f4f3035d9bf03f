"""Random numbers that are hashes of (seed, slot, agent).

They do not depend on how a run is cut into pieces, or divided among threads and workers.
"""

import numpy as np

from asynppg.backend.common.compiled import inner

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inner
def mix(key: int, salt: int) -> np.uint64:
    """SplitMix64's output function."""
    z = np.uint64(key) + (np.uint64(salt) + np.uint64(1)) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inner
def uniform(key: int, salt: int) -> float:
    return np.int64(mix(key, salt) >> np.uint64(11)) * 2.0**-53
