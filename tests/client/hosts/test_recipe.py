"""The README's recipe: `tallywire coordinator`, one line of middleware, and `tallywire watch`."""

import os

from tests.client.hosts.support import server, uvicorn
from tests.support import coordinator, read_until, started

APP = """
import fastapi
import tallywire as tw

app = fastapi.FastAPI()
app.add_middleware(tw.ASGIMiddleware)

@app.get("/items/{item}")
def item(item: int):
    return item
"""


def test_the_recipe(tmp_path):
    with coordinator() as server_process, server(tmp_path, APP, server_process.url, uvicorn()) as running:
        running.get(10)
        with started("watch", env=os.environ | {"TALLYWIRE_URL": server_process.url, "COLUMNS": "120"}) as watch:
            assert "200" in read_until(watch.stdout, "/items/{item}")
        running.stop()
