"""`tallywire alert --webhook`, on a loopback receiver."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import tallywire as tw
from tallywire import limits
from tallywire.cli.webhook import Webhook
from tests.support import PATIENCE, free_url, joined, read_until, serving, started, wait_for


@contextmanager
def receiver(*statuses):
    """It answers with these in turn, and then with 200. It answers nothing while `may_answer` is clear."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            assert (self.path, self.headers["Content-Type"]) == ("/secret", "application/json")
            server.bodies.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            server.may_answer.wait(PATIENCE)
            self.send_response(next(answers, 200))
            self.send_header("Location", "/secret")
            self.end_headers()

        def log_message(self, *_):
            pass

    answers = iter(statuses)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.bodies, server.may_answer = [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}/secret"
        server.may_answer.set()
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.may_answer.set()
            server.shutdown()


@pytest.fixture(autouse=True)
def direct_and_quick(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(limits, "WEBHOOK_PAUSES", (0, 0))


def posted(url, *lines):
    complaints = []
    hook = Webhook(url, complaints.append)
    for line in lines:
        hook.post(line, {})
    hook.close(PATIENCE)
    assert "secret" not in " ".join(complaints)
    return complaints


@pytest.mark.parametrize(
    ("statuses", "texts", "complaint"),
    [((500, 429), "aaab", None), ((500, 500, 503), "aaab", "503"), ((404,), "ab", "404"), ((302,), "ab", "302")],
)
def test_a_post_is_tried_again_a_few_times_if_that_may_help(statuses, texts, complaint):
    with receiver(*statuses) as server:
        complaints = posted(server.url, "a", "b")
    assert "".join(body["text"] for body in server.bodies) == texts
    assert [line[-3:] for line in complaints] == [complaint] * bool(complaint)


def test_a_receiver_that_is_not_there_is_named():
    (complaint,) = posted(free_url().replace("tcp", "http") + "/secret", "a")
    assert "not posted to 127.0.0.1" in complaint and "refused" in complaint.lower()


def test_the_backlog_is_bounded_and_keeps_the_newest(monkeypatch):
    monkeypatch.setattr(limits, "WEBHOOK_BACKLOG", 2)
    with receiver() as server:
        server.may_answer.clear()
        hook = Webhook(server.url, (complaints := []).append)
        for line in "abcde":
            hook.post(line, {})
        hook.close(0)
        server.may_answer.set()
        hook.close(PATIENCE)
    assert [body["text"] for body in server.bodies] == ["a", "d", "e"]
    assert ["dropped" in line for line in complaints] == [True, True, False] and "3 alerts not posted" in complaints[2]


def test_an_item_cannot_call_the_whole_channel():
    with receiver() as server:
        posted(server.url, "x{@last=1}.top < 5: '<!channel> @everyone' has 3")
    assert server.bodies == [{"text": "x{@last=1}.top < 5: '&lt;!channel> @\u200beveryone' has 3"}]


@pytest.mark.parametrize("url", ["hooks.example/secret", "file:///secret", "http://", "http://a:b/", "http://a/ b"])
def test_a_bad_url_is_refused_at_once(url):
    with pytest.raises(tw.ConfigError, match="http:// or https://"):
        Webhook(url, print)


def test_the_rules_go_on_while_the_receiver_hangs_and_it_gets_each_change_in_order():
    with receiver() as server, serving([tw.Gauge("queue")]) as coordinator, joined(coordinator) as client:
        server.may_answer.clear()
        with started("alert", "queue.sum > 10", "--connect", coordinator.url, "--webhook", server.url) as process:
            for length, word in ((20, "FIRING"), (5, "CLEAR"), (30, "FIRING")):
                client["queue"].set(length)
                read_until(process.stdout, word)
            assert {body["state"] for body in server.bodies} <= {"firing"}
            server.may_answer.set()
            wait_for(lambda: server.bodies[-1:] and server.bodies[-1]["estimate"]["value"] == 30)
    assert [body["text"] for body in server.bodies[-2:]] == [
        "CLEAR queue.sum > 10: 5, from 4.95 to 5.05",
        "FIRING queue.sum > 10: 30, from 29.7 to 30.3",
    ]
