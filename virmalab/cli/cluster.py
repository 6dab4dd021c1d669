"""The Dask cluster that `--scheduler` names."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from virmalab.core.run import warn
from virmalab.errors import VirmalabError

_CONNECT_SECONDS = 10


@contextmanager
def cluster(address: str | None) -> Iterator[Executor | None]:
    """An executor on the Dask scheduler at `address`, or None when there is no address."""
    if address is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise VirmalabError("a cluster needs Dask; install it with pip install 'virmalab[cluster]'") from None
    dask: Any = distributed
    try:
        client = dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        advice = "give the address that `dask scheduler` prints, as tcp://HOST:PORT"
        raise VirmalabError(f"cannot reach a Dask scheduler at {address} ({error}); {advice}") from None
    with client:
        if not client.nthreads():
            warn(f"the cluster has no worker yet; waiting for `dask worker {address}`")
        try:
            yield client.get_executor(pure=False)
        except dask.KilledWorker:
            raise VirmalabError("one task has killed several workers; give each more memory") from None
        except ModuleNotFoundError as error:
            raise VirmalabError(f"{error}; install virmalab on every machine of the cluster") from None
