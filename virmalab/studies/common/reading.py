"""How a result tells what was understood of the user's tables, and which of their rows were left out."""

from typing import Any

import pandas as pd

from virmalab.files.fleet import Account
from virmalab.studies.common.result import Section


def read_sections(account: Account) -> list[Section]:
    """They come first. There are none for a table that is plain and whole."""
    return [Section("What was read", notes=account.told)] if account.told else []


def read_sheets(account: Account) -> dict[str, pd.DataFrame]:
    return {"left out": account.rows} if account.left_out else {}


def read_json(account: Account) -> dict[str, Any]:
    return {"read": account.lines, "left_out": account.rows.to_dict("records")}
