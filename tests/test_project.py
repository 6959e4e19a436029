"""The examples, the manual's code, the public names, the direction of imports, and the wheel."""

import ast
import os
import re
import subprocess
import sys
import zipfile

import pytest

import tallywire as tw
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=120, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def estimates(output):
    return [tuple(map(float, found)) for found in re.findall(r"value=([\d.]+), low=([\d.]+), high=([\d.]+)", output)]


def test_the_local_swarm_example():
    output = python(ROOT / "examples" / "local_swarm.py")
    ((_, low, high),) = estimates(output)
    assert output.startswith("/page/1: ") and low <= 115.1 <= high  # 50 ln 10


def test_the_remote_sites_example():
    output = python(ROOT / "examples" / "remote_sites.py")
    assert [value for value, _, _ in estimates(output)] == pytest.approx(
        [6.93, 55.45], rel=0.08
    )  # the means times ln 2
    assert output.count("'left'") == 3


def test_the_custom_protocol_example():
    found = estimates(python(ROOT / "examples" / "custom_protocol.py"))
    assert len(found) == 2 and all(low <= 100_000 <= high for _, low, high in found)


@pytest.mark.parametrize("page", ["README.md", "docs/guide.md", "docs/actors.md"])
def test_the_manuals_code_runs_and_its_assertions_hold(page, tmp_path):
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))
    assert "assert " in code
    python("-W", "error", "-c", code, cwd=tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_public_names():
    assert " ".join(sorted(tw.__all__)) == (
        "Actor ActorError ActorRef AskTimeout AsyncRemote Client ConfigError Coordinator Count Estimate Frequency "
        "InputError InvalidValue LinkError MailboxFull Metric Rank Refused Remote Simulation Site StateError "
        "Supervisor Swarm TLS TallywireError Undelivered UnknownMetric connect serve"
    )
    errors = [value for value in vars(tw.errors).values() if isinstance(value, type)]
    assert all(issubclass(error, tw.TallywireError) for error in errors)


LAYERS = [
    {"errors", "limits", "_log"},
    {"_cluster", "_seeds", "_clock"},
    {"protocols", "transports", "inputs"},
    {"estimates"},
    {"metrics"},
    {"wire", "storage"},
    {"site", "coordinator"},
    {"answers"},
    {"simulation", "actors"},
    {"client"},
    {"outputs"},
    {"web", "jobs", "experiments", "dask"},
    {"cli"},
    {"__init__", "__main__"},
]


def test_imports_go_one_way():
    level = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    wrong = []
    for path in (ROOT / "tallywire").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                base = [*(parts[: -node.level] if node.level else ()), *filter(None, (node.module or "").split("."))]
                targets = base[1:2] or [alias.name for alias in node.names if alias.name in level]
                if base[0] == "tallywire":
                    wrong += [(parts, name) for name in targets if name != parts[1] and level[name] >= level[parts[1]]]
    assert wrong == []


def test_importing_the_library_loads_no_extras():
    loaded = python("-c", "import sys, tallywire; print(*sys.modules)").split()
    assert not {"pyarrow", "matplotlib", "starlette", "distributed", "typer"} & set(loaded)


def test_the_wheel_works_outside_the_checkout(tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        assert "tallywire/py.typed" in wheel.namelist() and any(name.endswith(".html") for name in wheel.namelist())
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    assert python("-c", "import tallywire; print(tallywire.__file__)", **elsewhere).startswith(str(tmp_path))
    assert '"rows": 2' in python(
        "-m", "tallywire", "run", "-", "--sites", 1, "--json", input="a,b\n1,2\n3,4\n", **elsewhere
    )
