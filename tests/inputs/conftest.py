import pytest

from tests.inputs.support import read, skips, values


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def column(save):
    """Read some cells as one column, and return its values and its skips."""

    def run(kind, cells, gap=",", **options):
        path = save(f"id{gap}v\n" + "".join(f'r{gap}"{cell}"\n' for cell in cells))
        chunks = read(path, f"v:{kind}", **options)
        return values(chunks, f"v:{kind}"), [skip[1:] for skip in skips(chunks)]

    return run
