"""A sliding protocol run as an ordinary one, as `window=` does."""

from collections import Counter

import numpy as np
import pytest

from tallywire.core.estimates import combine
from tallywire.core.storage import pack, unpack
from tallywire.protocols import Setting
from tallywire.protocols.replicated import as_acknowledged
from tallywire.protocols.state import restore, state_of

from .mirror.support import PROTOCOLS, SETTING, assert_true_bounds, assert_within_tolerance, batch_of

GIVEN = Setting(0.01, 0.01, 2), np.random.default_rng(0)


def restarted(half, make):
    fresh = make(*GIVEN)
    restore(fresh, unpack(pack(state_of(half))))
    return fresh


def send(coordinator, site, messages):
    coordinator.check(site, messages)
    for message in messages:
        assert not coordinator.on_message(site, message)


@pytest.mark.parametrize("kind", list(PROTOCOLS))
def test_bounds_survive_restarts_of_either_half_and_sites_that_leave(kind):
    rng = np.random.default_rng(1)
    protocol = as_acknowledged(PROTOCOLS[kind], SETTING)
    coordinator = protocol.coordinator(*GIVEN)
    sites = [protocol.site(*GIVEN) for _ in range(2)]
    truth = Counter()
    assert combine([coordinator.reading()], 0, 0.01).count() == (0, 0, 0)
    for step in range(120):
        number = step % 2
        values = rng.zipf(1.5, 30) % 40
        batch = batch_of(kind, values.tolist())
        for element, weight in batch:
            truth[element] += weight
        send(coordinator, number, sites[number].on_batch(batch))
        if step % 25 == 0:
            sites[number] = restarted(sites[number], protocol.site)
        if step % 35 == 0:
            coordinator = restarted(coordinator, protocol.coordinator)
        assert_within_tolerance(kind, combine([coordinator.reading()], 0, 0.01), truth, SETTING)
    for number, site in enumerate(sites):
        send(coordinator, number, restarted(site, protocol.site).hand_over() if number else site.hand_over())
        coordinator.on_forget(number)
    found = combine([restarted(coordinator, protocol.coordinator).reading()], 0, 0.01)
    assert found.count() == (3600, 3600, 3600)
    assert_true_bounds(kind, found, truth)
    assert state_of(coordinator)["states"] == {}


@pytest.mark.parametrize("bad", [(1, b"\x80"), (0,), (0, "text"), (0, b"\x80", b""), (0, b"\0")])
def test_a_check_refuses_a_bad_message_and_applies_none(bad):
    protocol = as_acknowledged(PROTOCOLS["count"], SETTING)
    coordinator = protocol.coordinator(*GIVEN)
    with pytest.raises(ValueError, match=r"message of mirror|report"):
        coordinator.check(0, [*protocol.site(*GIVEN).on_element(None, 5), bad])
    assert coordinator.reading().count == 0
