"""Execute the notebooks, each in an empty folder. With --store, also rewrite their outputs.

Run from the project's root: python -m tools.run_notebooks [--store] [NOTEBOOK ...]
"""

import argparse
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

ROOT = Path(__file__).resolve().parents[1]
SECONDS_PER_CELL = 600
_WIDGET = "application/vnd.jupyter.widget-view+json"
_WARNING = re.compile(r"\w*Warning: .*")


def executed(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    }
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=SECONDS_PER_CELL, record_timing=False)
        client.execute(cwd=folder, env=environment)
    return notebook


def warnings_of(notebook: nbformat.NotebookNode) -> list[str]:
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return [
        found
        for output in outputs
        if output.get("name") == "stderr"
        for found in _WARNING.findall(output.text)
    ]


def tidy(notebook: nbformat.NotebookNode) -> None:
    """Keep what a reader should see: no progress, and no widget whose kernel has gone."""
    notebook.metadata.pop("widgets", None)
    notebook.metadata["language_info"] = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not _is_progress(output)]
            for output in cell.outputs:
                output.get("data", {}).pop(_WIDGET, None)


def _is_progress(output: nbformat.NotebookNode) -> bool:
    if output.output_type != "display_data":
        return output.get("name") == "stderr"
    return _WIDGET in output.data or not output.data.get("text/plain", "").strip()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path)
    parser.add_argument("--store", action="store_true", help="rewrite each notebook with its new outputs")
    arguments, failures = parser.parse_args(), 0
    for path in arguments.notebooks or sorted((ROOT / "notebooks").glob("*.ipynb")):
        started = time.monotonic()
        try:
            notebook = executed(path)
            problems = warnings_of(notebook)
        except CellExecutionError as error:
            problems = [str(error)]
        if arguments.store and not problems:
            tidy(notebook)
            nbformat.write(notebook, path)
        print(
            f"{path.name}: {'failed' if problems else 'ok'}, {time.monotonic() - started:.0f} s",
            *problems,
            sep="\n",
        )
        failures += bool(problems)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
