"""Green threads, and the children of multiprocessing."""

import pytest

from tests.support import counts, run_script, serving

pytestmark = pytest.mark.slow

GREEN = """
import sys, warnings
warnings.simplefilter("ignore")
library, order = sys.argv[1:]

def patch():
    if library == "gevent":
        import gevent.monkey
        gevent.monkey.patch_all()
    else:
        import eventlet
        eventlet.monkey_patch()

if order == "patch first":
    patch()
import tallywire as tw
if order == "import first":
    patch()
client = tw.Client()
items = client.track(tw.Frequency("items", method="exact"))
if order == "client first":
    assert client.flush(60)
    patch()

import asyncio, threading, time
loops, ticks = [], []

def work():
    for _ in range(20_000):
        items.observe("green")
    time.sleep(0.01)
    loops.append(asyncio._get_running_loop())

threads = [threading.Thread(target=work) for _ in range(5)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
assert loops == [None] * 5 and client.flush(60)

absent = tw.Client("memory://nobody")
absent.track(tw.Count("c"))
threading.Timer(0.01, ticks.append, [1]).start()
assert not absent.flush(0.3) and ticks, "a flush must let other greenlets run"
items.observe("at exit")
"""


FIRST_HUB = """
from gevent import hub, monkey
monkey.patch_all()
import tallywire as tw

makers, make = [], hub.Hub.__init__
thread = monkey.get_original("_thread", "get_ident")
def note(*arguments, **options):
    make(*arguments, **options)
    makers.append(thread())
hub.Hub.__init__ = note
tw.Client(wait=False)
assert makers[:1] == [thread()], makers
"""


def test_the_application_makes_the_first_hub_of_gevent(tmp_path):
    done = run_script(tmp_path, FIRST_HUB, "memory://nobody")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("order", ["patch first", "import first", "client first"])
@pytest.mark.parametrize("library", ["gevent", "eventlet"])
def test_monkey_patching(tmp_path, library, order):
    with serving() as coordinator:
        done = run_script(tmp_path, GREEN, coordinator.url.replace("127.0.0.1", "localhost"), library, order)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert counts(coordinator["items"]) == {"green": 100_000, "at exit": 1}
    assert list(coordinator.sites.values()) == ["left"]


CHILDREN = """
import concurrent.futures, multiprocessing, sys, tallywire as tw

ITEMS = tw.Frequency("items", method="exact")
client = tw.Client()
items = client.track(ITEMS)

def inherited(name):
    for _ in range(50):
        items.observe(name)

def own(name):
    tw.Client().track(ITEMS).observe(name, 50)

def flushed(name):
    inherited(name)
    client.flush(60)

if __name__ == "__main__":
    context = multiprocessing.get_context(sys.argv[1])
    items.observe("parent")
    for target in (inherited, own):
        process = context.Process(target=target, args=[target.__name__])
        process.start()
        process.join()
        assert process.exitcode == 0
    with context.Pool(2) as pool:
        pool.map(flushed, ["flushed"] * 10)
    with context.Pool(2) as pool:
        pool.map(inherited, ["joined"] * 10)
        pool.close()
        pool.join()
    with concurrent.futures.ProcessPoolExecutor(1, context) as executor:
        list(executor.map(inherited, ["executor"] * 10))
"""


@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
def test_multiprocessing(tmp_path, method):
    with serving() as coordinator:
        done = run_script(tmp_path, CHILDREN, coordinator.url, method)
    assert (done.returncode, done.stderr) == (0, "")
    expected = {"parent": 1, "inherited": 50, "own": 50, "flushed": 500, "joined": 500, "executor": 500}
    assert counts(coordinator["items"]) == expected
