"""Enter a protocol of your own beside the built-in ones, and compare them.

python examples/scripted_run.py [cost.png]
tallywire simulate --method dithered,examples/scripted_run.py:EVERY_HUNDREDTH
"""

import sys
from collections.abc import Sequence

import numpy as np

from tallywire.experiments import Sweep, plot_cost, render, run
from tallywire.protocols import CoordinatorProtocol, Error, Message, Protocol, Reading, Setting, SiteProtocol

STEP = 100


class Site(SiteProtocol):
    """Reports each hundredth event. Its cost grows with n, and it misses eps while n is small."""

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.held = 0

    def on_element(self, element: None, weight: int) -> Sequence[Message]:
        steps, self.held = divmod(self.held + weight, STEP)
        return [(0, steps)] if steps else []


class Coordinator(CoordinatorProtocol):
    """Adds up the reports, and supposes that each site holds back half a step."""

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.steps = 0

    def on_message(self, site: int, message: Message) -> tuple[()]:
        self.steps += message[1]
        return ()

    def reading(self) -> Reading:
        unseen = self.setting.sites * (STEP - 1)
        return Reading(self.steps * STEP + unseen / 2, Error.certain(unseen / 2))


EVERY_HUNDREDTH = Protocol("every-hundredth", Site, Coordinator)

if __name__ == "__main__":
    sweep = Sweep(method=["dithered", "deterministic", EVERY_HUNDREDTH], sites=16, eps=0.05, n=[10**4, 10**6], seed=1)
    rows = run(sweep)
    print(render(rows), end="")
    if len(sys.argv) > 1:
        plot_cost(rows, sys.argv[1])
