"""The notebooks as they are stored. `python -m tools.run_notebooks` executes them."""

import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_whole_and_clean(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    outputs = [output for cell in code for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output["output_type"] == "error" or output.get("name") == "stderr" for output in outputs)
    assert any("".join(cell["source"]).startswith("## Decision\n\n**") for cell in cells)
    assert not re.search(
        r"from virmalab|import virmalab\.|\._\w", "".join("".join(cell["source"]) for cell in code)
    )
    assert f"notebooks/{path.name}" in (ROOT / "docs" / "reports.md").read_text("utf-8")
