import shlex
from pathlib import Path

import pytest

CASES = Path(__file__).with_name("cases")
"""Small invented tables, each of a kind that maintenance systems export."""


@pytest.fixture
def run(cli, monkeypatch):
    """A command in the folder of a case: `run("two-groupings", "fit-law pads.csv --json").json`."""

    def in_folder(case, command):
        monkeypatch.chdir(CASES / case)
        return cli(*shlex.split(command))

    return in_folder
