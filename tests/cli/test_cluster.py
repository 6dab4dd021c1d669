import socket

import pytest

from virmalab import VirmalabError
from virmalab.cli.cluster import cluster


def test_a_scheduler_that_does_not_answer_gets_one_message(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("virmalab.cli.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(VirmalabError, match="cannot reach a Dask scheduler"), cluster(address):
            pass
