import os

import numpy as np
import openpyxl
import pandas as pd
import pytest

from virmalab import VirmalabError
from virmalab.files.exports import write_tables

STATES = pd.DataFrame({"p": [0.25]}, index=pd.Index(["Usé"], name="state"))


def test_french_csv_has_a_mark_semicolons_and_decimal_commas(tmp_path):
    write_tables(tmp_path / "a.csv", {"first": STATES, "second": STATES * 2}, locale="fr")
    assert (tmp_path / "a.csv").read_bytes() == "\ufeffstate;p\r\nUsé;0,25\r\n".encode()


def test_csv_keeps_text_from_being_a_formula_and_leaves_numbers(tmp_path):
    table = pd.DataFrame({"=h": ["=1+1", "@a", "-x", "v1.2"], "n": [-1.5, np.nan, 3.0, 1 / 3]})
    write_tables(tmp_path / "a.csv", {"t": table}, locale="en")
    lines = (tmp_path / "a.csv").read_text("utf-8-sig").splitlines()
    assert lines == ["'=h,n", "'=1+1,-1.5", "'@a,", "'-x,3", f"v1.2,{1 / 3!r}"]


def test_workbook_has_a_sheet_each_and_no_formula(tmp_path):
    table = pd.DataFrame({"text": ["=1+1", "#N/A", "a\x01"], "n": [1.5, np.inf, np.nan]})
    long = "Marginals: a/b of a very long component name"
    write_tables(tmp_path / "a.xlsx", {long: table, long + "!": STATES}, locale="fr")
    first, second = openpyxl.load_workbook(tmp_path / "a.xlsx").worksheets
    assert [(cell.value, cell.data_type) for cell in first["A"][1:3]] == [("=1+1", "s"), ("#N/A", "s")]
    assert [cell.value for cell in first["B"]] == ["n", 1.5, "inf", None]
    assert list(second.values) == [("state", "p"), ("Usé", 0.25)]
    assert len(first.title) <= 31 and len(second.title) <= 31


def test_a_missing_folder_is_a_message(tmp_path):
    with pytest.raises(VirmalabError, match="cannot write"):
        write_tables(tmp_path / "no" / "a.xlsx", {"t": STATES}, locale="en")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes here")
def test_what_is_not_a_file_is_never_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "a.csv")
    with pytest.raises(VirmalabError, match="not a file"):
        write_tables(pipe, {"t": STATES})
    assert pipe.is_fifo() and list(tmp_path.iterdir()) == [pipe]
