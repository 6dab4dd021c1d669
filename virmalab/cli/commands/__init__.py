"""A module for each command, with a function `command`.

They import no study at the top, which keeps `--help` quick: `virmalab` loads each on first use.
"""
