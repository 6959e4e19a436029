"""An incident as `mirror` and the remembering timer see it, and what each sends meanwhile."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..harness import Floats
from ..workloads import INCIDENT_SECONDS, Workload, incident
from . import timers
from .outcome import SHARES, incident_probes, probes, truth
from .tracked import Network, play

_RATE = 10_000
_SHARE = 0.999
_OURS = "#0072B2"
_TIMERS = {10: "#D55E00", 60: "#E69F00"}  # colours by period


def _sent_by_timer(workload: Workload, period: float, times: Floats) -> Floats:
    sent = np.zeros(len(times))
    for site in range(workload.sites):
        encode = timers.remembering_encoder(workload)
        for time, events in timers.flushes(workload, site, period):
            size = timers.FRAME_BYTES + encode(events)
            if times[0] < time <= times[-1]:
                sent[times >= time] += size
    return sent


def draw_incident(path: Path) -> None:
    workload = incident(_RATE)
    times = incident_probes(workload)
    shown = np.isin(probes(workload), times), SHARES.index(_SHARE)
    seconds = times - workload.onset
    ours = []

    def look(network: Network) -> None:
        if network.now in times:
            ours.append((*network["latency"].quantile(_SHARE), network.cost.bytes))

    play(workload, "mirror", look)
    value, low, high, sent = np.array(ours).T

    figure = Figure((10, 3.9), 110, layout="constrained")
    answers, costs = figure.subplots(1, 2, width_ratios=(3, 2))
    answers.plot(seconds, truth(workload)[shown], color="black", lw=0.9, label="truth", zorder=4)
    answers.plot(seconds, value, color=_OURS, label="mirror", zorder=3)
    answers.fill_between(seconds, low, high, color=_OURS, alpha=0.15, lw=0, label="mirror's bounds")
    costs.plot(seconds, (sent - sent[0]) / 1000, color=_OURS)
    for period, colour in _TIMERS.items():
        timed = timers.timed_answers(workload, period, timers.to_precision)
        answers.plot(seconds, timed[shown], color=colour, label=f"remembering timer, {period} s")
        costs.plot(seconds, _sent_by_timer(workload, period, times) / 1000, color=colour)
    answers.set(title="p99.9 over the last five minutes", ylabel="latency, ms")
    costs.set(title="Sent, for percentiles and top items", ylabel="kB so far, without TCP/IP headers")
    for panel in (answers, costs):
        panel.axvspan(0, INCIDENT_SECONDS, color="black", alpha=0.05, lw=0)
        panel.set(xlabel="seconds since the incident began", xlim=(seconds[0], seconds[-1]))
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    title = (
        f"4 of 16 sites turn five times slower for {INCIDENT_SECONDS} s, at {_RATE:,} requests a second, without labels"
    )
    figure.suptitle(title, fontsize="medium")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path)
