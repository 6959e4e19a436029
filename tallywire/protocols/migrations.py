"""How the state of each part changed from one version of the stored format to the next."""

from typing import Any

from ..errors import StateError
from .base import Part

VERSION = 2


def migrated(part: Part, state: dict[str, Any], version: int) -> dict[str, Any]:
    """The part's own fields as the present version has them."""
    if version not in (1, VERSION):
        raise StateError(f"there is no stored format {version!r:.20}")
    return state
