import gc
import weakref

from tallywire.cli import process


class Cycle:
    def __init__(self):
        self.itself = self


def test_survivors_are_not_walked_again_until_a_thaw_frees_their_cycles(monkeypatch):
    callbacks = gc.callbacks[:]
    thresholds = gc.get_threshold()
    try:
        process.keep_collections_short()
        old = Cycle()
        gc.collect()
        old, young = weakref.ref(old), weakref.ref(Cycle())
        gc.collect()
        assert (old() is None, young() is None) == (False, True)
        monkeypatch.setattr(process, "_THAW_SECONDS", -1)
        gc.collect()
        assert old() is None
    finally:
        gc.callbacks[:] = callbacks
        gc.set_threshold(*thresholds)
        gc.unfreeze()
