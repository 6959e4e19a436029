"""Holds today's report against a recorded one."""

import pytest


def assert_covers(now, before, free=(), path="report"):
    """Later releases may add keys, reword a conflict, and end a top list before items that may never have occurred.

    The `free` keys must be there, but may have any value.
    """
    if isinstance(before, dict):
        for key in before:
            if key == "wide" and "low" in free:  # it comes and goes with the bounds
                continue
            assert key in now, f"{path}.{key}"
            if key == "conflicts":
                assert len(now[key]) == len(before[key]), f"{path}.{key}"
            elif key == "top":
                assert_covers(now[key], before[key][: len(now[key])], free, f"{path}.{key}")
                assert all(row["low"] == 0 for row in before[key][len(now[key]) :]), f"{path}.{key}"
            elif key not in free:
                assert_covers(now[key], before[key], free, f"{path}.{key}")
    elif isinstance(before, tuple | list):
        assert len(now) == len(before), path
        for inner, inner_before in zip(now, before, strict=True):
            assert_covers(inner, inner_before, free, f"{path}[]")
    else:
        assert now == before or now == pytest.approx(before, nan_ok=True), path
