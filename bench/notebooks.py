"""Run a notebook's code in this process, with other values for the constants that it sets."""

import json
from pathlib import Path
from typing import Any

import matplotlib

FOLDER = Path(__file__).parents[1] / "notebooks"


def run_notebook(name: str, **constants: Any) -> dict[str, Any]:
    """Returns its variables."""
    matplotlib.use("agg")
    namespace = dict(constants)
    for cell in json.loads((FOLDER / f"{name}.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(line for line in cell["source"] if not line.startswith("%")), namespace)
            namespace |= constants
    return namespace
