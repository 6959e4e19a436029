import socket

import psutil
import pytest
from distributed import Client

from tallywire import ConfigError, InputError, LinkError
from tallywire.experiments import Sweep, render, run
from tests.support import local_cluster

from .support import EXAMPLE
from .test_sweeps import INFLATING


@pytest.fixture(scope="module")
def workers(tmp_path_factory):
    with local_cluster(tmp_path_factory.mktemp("dask")) as local:
        yield local


def test_a_cluster_gives_the_rows_of_a_local_run(workers, command):
    methods = ["randomized", INFLATING, f"{EXAMPLE}:EVERY_HUNDREDTH"]
    sweeps = [
        Sweep(method=methods, sites=2, eps=0.2, n=300, trials=3),
        Sweep(problem=["frequency", "rank"], sites=2, eps=0.2, n=3000, trials=2),
        Sweep(problem=["frequency", "rank"], over="1s", sites=2, eps=0.2, n=2000),
    ]
    seen = []
    with Client(workers, set_as_default=False) as client:
        rows = run(sweeps, scheduler=client, progress=lambda *report: seen.append(report))
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 15
    assert rows == run(sweeps)
    assert seen == [(done, 15) for done in range(16)]
    assert command("-n", 2000, "--scheduler", workers.scheduler_address) == render(run(Sweep(n=2000)))


def test_a_failure_on_a_worker_is_raised_here(workers, tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("host,ms\na,1\nb,2\n")
    sweep = Sweep(file=path, site_column="host")
    with pytest.raises(InputError, match=r"rows\.csv"):
        run(sweep, scheduler=workers.scheduler_address, progress=lambda *_: path.unlink(missing_ok=True))


def test_the_cluster_stays_on_loopback(workers):
    processes = [psutil.Process(), *(psutil.Process(nanny.pid) for nanny in workers.workers.values())]
    links = [link for process in processes for link in process.net_connections()]
    assert {end.ip for link in links for end in (link.laddr, link.raddr) if end} - {"::1"} == {"127.0.0.1"}


def test_a_scheduler_that_is_not_there(monkeypatch):
    monkeypatch.setattr("tallywire._cluster.CONNECT_SECONDS", 0.1)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(LinkError, match="cannot reach"):
            run(Sweep(n=10), scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    with pytest.raises(ConfigError, match="address"):
        run(Sweep(n=10), scheduler="")
