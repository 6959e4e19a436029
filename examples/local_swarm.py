"""A coordinator and 16 sites in one process."""

import asyncio

import numpy as np

import tallywire as tw


async def main() -> None:
    rng = np.random.default_rng(1)
    metrics = [tw.Frequency("paths"), tw.Rank("latency")]
    async with tw.Swarm(metrics, sites=16, seed=1) as swarm:
        for _ in range(20):
            for site in swarm.sites:
                site["paths"].observe_many([f"/page/{number}" for number in rng.zipf(1.5, 5000)])
                site["latency"].observe_many(rng.exponential(50, 5000))
            await swarm.settle()
        for path, estimate in swarm["paths"].top(3):
            print(f"{path}: {estimate.value:,.0f} (from {estimate.low:,.0f} to {estimate.high:,.0f})")
        print("p90:", swarm["latency"].quantile(0.9))
        print(f"{swarm.traffic.bytes:,} bytes for 3,200,000 elements")


if __name__ == "__main__":
    asyncio.run(main())
