"""The recipe's latency histogram under a real Prometheus, which scrapes prometheus-client every 15 s."""

import json
import socket
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlencode
from urllib.request import urlopen

import psutil
from prometheus_client import CollectorRegistry, Histogram, generate_latest

from .processes import WARM, Request, cpu_seconds

_INTERVAL = 15
_P99 = "histogram_quantile(0.99, sum by (le) (rate(latency_seconds_bucket[5m])))"


class Scraped(NamedTuple):
    """What Prometheus took."""

    cores: float
    memory: float  # bytes for each worker
    p99: float  # seconds for the query, on the samples of this short run only


class _Worker:
    """One worker's registry, which is brought up to date and written out once in each interval."""

    def __init__(self, requests: list[Request]) -> None:
        self._registry = CollectorRegistry()
        self._latency = Histogram("latency_seconds", "A request's time", ["route", "status"], registry=self._registry)
        self._requests = requests[::-1]
        self._text, self._interval = b"", -1

    def text(self, seconds: float) -> bytes:
        if self._interval != seconds // _INTERVAL:
            while self._requests and self._requests[-1][0] < WARM + seconds:
                _, latency, label, *_ = self._requests.pop()
                self._latency.labels(*label).observe(latency)
            self._text, self._interval = generate_latest(self._registry), int(seconds // _INTERVAL)
        return self._text


def scraped(played: list[list[Request]], workers: int, seconds: float, scratch: Path) -> Scraped:
    """It is measured for so many seconds, after two rounds of scrapes."""
    sources, began = list(map(_Worker, played)), time.monotonic()

    class Target(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            text = sources[int(self.path[1:]) % len(sources)].text(time.monotonic() - began)
            self.send_response(200)
            self.send_header("Content-Type", "text/plain; version=0.0.4")
            self.end_headers()
            self.wfile.write(text)

        def log_message(self, *_: object) -> None:
            pass

    with HTTPServer(("127.0.0.1", 0), Target) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"127.0.0.1:{server.server_port}"
        targets = [
            {"targets": [address], "labels": {"instance": str(worker), "__metrics_path__": f"/{worker}"}}
            for worker in range(workers)
        ]
        jobs = [{"job_name": "workers", "scrape_interval": f"{_INTERVAL}s", "static_configs": targets}]
        (scratch / "prometheus.yml").write_text(json.dumps({"scrape_configs": jobs}))
        try:
            return _measured(workers, seconds, scratch)
        finally:
            server.shutdown()


def _measured(workers: int, seconds: float, scratch: Path) -> Scraped:
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    flags = "--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={address}"
    with subprocess.Popen(["prometheus", *flags, "--log.level=error"], cwd=scratch) as running:
        try:
            process = psutil.Process(running.pid)
            time.sleep(2)
            idle = process.memory_info().rss
            time.sleep(5 + 2 * _INTERVAL)
            before = cpu_seconds(process)
            time.sleep(seconds)
            cores, memory = (cpu_seconds(process) - before) / seconds, (process.memory_info().rss - idle) / workers
            began = time.perf_counter()
            answer = json.load(urlopen(f"http://{address}/api/v1/query?{urlencode({'query': _P99})}"))
            if not answer["data"]["result"]:
                raise RuntimeError("Prometheus has scraped nothing")
            return Scraped(cores, memory, time.perf_counter() - began)
        finally:
            running.kill()
