from collections import Counter

import pytest

from tallywire.coordinator.hub import Hub
from tallywire.site.outbox import Outbox
from tests.support import METHODS

from .simulator import check


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_answers_survive_delay_cuts_and_crashes(first):
    events = sum((check(seed).events for seed in range(first, first + 100)), Counter())
    assert len(events) == 6 and min(events.values()) >= 10


@pytest.mark.parametrize("method", METHODS)
def test_guarantee_holds_when_messages_are_delayed_across_rounds(method):
    worlds = [check(seed, method=method, faults=False) for seed in range(15)]
    inexact = sum(estimate.low < estimate.high for world in worlds for estimate, _ in world.answers())
    assert inexact == 0 if method == "exact" else inexact > 50


def test_simulator_notices_an_acknowledgement_before_the_commit(monkeypatch):
    commit = Hub.commit
    monkeypatch.setattr(Hub, "commit", lambda hub, compact=False: compact and commit(hub, compact=True))
    with pytest.raises(AssertionError, match=r"seed \d+ failed"):
        for seed in range(20):
            check(seed, method="exact")


def test_simulator_notices_a_report_that_is_not_sent_again(monkeypatch):
    monkeypatch.setattr(Outbox, "rewind", lambda outbox: None)
    with pytest.raises(AssertionError, match=r"seed \d+ failed"):
        for seed in range(20):
            check(seed, method="exact")
