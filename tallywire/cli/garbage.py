"""Keeps Python's garbage collector from pausing a coordinator that holds much.

A full collection walks every object: 200 ms for 30,000 streams. The passing objects of a few large
answers are enough to set one off. So whatever survives a full collection is frozen, and the next
walks only what is newer. A frozen object is still freed when nothing refers to it. Only cycles
among them must wait for a thaw.

This changes the whole process, so it is for a program to call, and never for the library.
"""

import gc
import time

_THAW_SECONDS = 3600.0  # between two collections of everything; so long may the cycles of closed connections stay
_OLDEST_GENERATION = 2
_THRESHOLDS = (700, 10, 1)  # a full collection, and so a freeze, after some 20,000 new objects instead of 90,000


def keep_collections_short() -> None:
    thawed = time.monotonic()

    def on_collection(phase: str, info: dict[str, int]) -> None:
        nonlocal thawed
        if info["generation"] != _OLDEST_GENERATION:
            return
        if phase == "stop":
            gc.freeze()
        elif time.monotonic() - thawed > _THAW_SECONDS:
            thawed = time.monotonic()
            gc.unfreeze()

    gc.set_threshold(*_THRESHOLDS)
    gc.callbacks.append(on_collection)
    gc.collect()
