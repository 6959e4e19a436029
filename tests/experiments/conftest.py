from collections.abc import Callable

import pytest
import typer
from typer.testing import CliRunner

from tallywire.cli.simulate import simulate


@pytest.fixture
def command() -> Callable[..., str]:
    """Run `simulate` and return what it prints. Its errors are raised."""
    app = typer.Typer()
    app.command()(simulate)

    def invoke(*arguments: object) -> str:
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert (result.exit_code, result.stderr) == (0, "")
        return result.stdout

    return invoke
