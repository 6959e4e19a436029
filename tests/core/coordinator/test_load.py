"""A coordinator that falls behind asks its sites to linger, says so, and lets them return to normal."""

from tallywire import limits
from tallywire.core.coordinator.load import Load


def lingers(load, waited, start, seconds):
    found = []
    for tenth in range(10 * start, 10 * (start + seconds)):
        load.note(waited, tenth / 10)
        found += [load.linger] * (load.linger not in found[-1:])
    return found


def test_a_short_wait_changes_nothing():
    load = Load()
    assert lingers(load, limits.LINGER_SECONDS, 0, 60) == [0] and load.behind == 0


def test_the_linger_doubles_up_to_its_limit_and_halves_once_all_is_calm():
    load = Load()
    assert lingers(load, 3, 0, 60) == [0.5, 1, 2, 4, 8]
    assert load.behind == 3 + 8 - limits.LINGER_SECONDS
    assert lingers(load, 0, 60, 60) == [8, 4, 2, 1, 0.5, 0]
    assert load.behind == 0
