"""A count protocol of your own: report whenever the count has grown by a factor of 1 + eps."""

import asyncio
from collections.abc import Sequence

import numpy as np

import tallywire as tw
from tallywire.protocols import CoordinatorProtocol, Error, Message, Protocol, Reading, Setting, SiteProtocol

COUNT = 0  # the kind of our one message


class GrowthSite(SiteProtocol):
    """Reports its count when the last report is no longer within eps of it."""

    count = 0
    reported = 0

    def on_element(self, element: None, weight: int) -> Sequence[Message]:
        self.count += weight
        if self.count <= self.reported * (1 + self.setting.eps):
            return []
        self.reported = self.count
        return [(COUNT, self.count)]

    def hand_over(self) -> Sequence[Message]:
        return [(COUNT, self.count)] if self.count > self.reported else []


class GrowthCoordinator(CoordinatorProtocol):
    """Adds up each site's last report."""

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.counts: dict[int, int] = {}
        self.departed = 0  # one sum for all sites that have left, so that the state does not grow with them

    def check(self, site: int, messages: Sequence[Message]) -> None:
        for message in messages:
            if len(message) != 2 or type(message[1]) is not int or message[1] < 0:
                raise ValueError("expected a count")

    def on_message(self, site: int, message: Message) -> tuple[()]:
        self.counts[site] = message[1]
        return ()

    def on_forget(self, site: int) -> None:
        self.departed += self.counts.pop(site, 0)

    def reading(self) -> Reading:
        total = self.departed + sum(self.counts.values())
        return Reading(total, Error.certain(self.setting.eps * total))


GROWTH = Protocol("growth", GrowthSite, GrowthCoordinator)


async def main() -> None:
    metrics = [tw.Count("events", method=GROWTH)]
    simulation = tw.Simulation(metrics, sites=4)
    async with tw.Swarm(metrics, sites=4, transport="tcp") as swarm:
        for number in range(100_000):
            simulation.sites[number % 4]["events"].observe()
            swarm.sites[number % 4]["events"].observe()
        await swarm.settle()
        print("simulated:", simulation["events"].count(), simulation.traffic)
        print("over TCP: ", swarm["events"].count(), swarm.traffic)


if __name__ == "__main__":
    asyncio.run(main())
