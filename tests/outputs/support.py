import io

from rich.console import Console

import tallywire as tw
from tallywire.outputs.tables import render

#: Each hostile text, and how a person should see it.
HOSTILE = {
    'say "hi"': 'say "hi"',
    "back\\slash\\n": "back\\slash\\n",
    "two\nlines\r": "two\\nlines\\r",
    "<script>alert(1)</script>": "<script>alert(1)</script>",
    "<img src=x onerror=alert(1)>": "<img src=x onerror=alert(1)>",
    "[bold]x[/oops] :smile:": "[bold]x[/oops] :smile:",
    "\x1b[2Jwiped\x9b": "\\x1b[2Jwiped\\x9b",
    "=1+1": "=1+1",
    "\u202egnp.exe": "\\u202egnp.exe",
    '"} 1 # {a="b",': '"} 1 # {a="b",',
}


def drawn(report, width=80, terminal=False, **options):
    console = Console(file=io.StringIO(), width=width, force_terminal=terminal)
    console.print(render(report, **options))
    return console.file.getvalue()


def rows(report, **options):
    return [" ".join(line.split()) for line in drawn(report, **options).splitlines()]


def prose(report):
    return " ".join(drawn(report).split())


def simulated(metric, values, **options):
    simulation = tw.Simulation([metric], sites=4, seed=1)
    for index, site in enumerate(simulation.sites):
        site[metric.name].observe_many(values[index::4], **options)
    return simulation
