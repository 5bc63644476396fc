"""Run a notebook's code in this process, with other values for the constants that it sets."""

import contextlib
import json
from pathlib import Path
from typing import Any

import matplotlib

FOLDER = Path(__file__).parents[1] / "notebooks"


def run_notebook(name: str, **constants: Any) -> dict[str, Any]:
    """Returns its variables."""
    matplotlib.use("agg")
    namespace = dict(constants)
    cells = json.loads((FOLDER / f"{name}.ipynb").read_text())["cells"]
    with contextlib.chdir(FOLDER):  # As Jupyter runs it.
        for cell in (cell for cell in cells if cell["cell_type"] == "code"):
            exec("".join(line for line in cell["source"] if not line.startswith("%")), namespace)
            namespace |= constants
    return namespace
