"""Reaching a Dask scheduler. Dask is an extra, so it is imported only when asked for."""

from typing import Any

from .errors import ConfigError, LinkError
from .limits import CONNECT_SECONDS


def import_distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise ConfigError("this needs Dask: pip install 'tallywire[dask]'") from None
    return distributed


def open_cluster(address: Any) -> Any:
    distributed = import_distributed()
    if not isinstance(address, str) or not address:  # without one, Dask would start a cluster of its own
        raise ConfigError(f"a scheduler is an address or a distributed.Client, not {address!r:.60}")
    try:
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LinkError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None
