"""Run notebooks, and store them with what they print and draw, but nothing of this machine."""

import sys
import time
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parent
SMALL_FIGURES = "--InlineBackend.rc={'figure.dpi': 80}"

for name in sys.argv[1:] or sorted(path.stem for path in FOLDER.glob("*.ipynb")):
    path, start = FOLDER / f"{Path(name).stem}.ipynb", time.perf_counter()
    notebook = nbformat.read(path, 4)
    options = {"record_timing": False, "coalesce_streams": True, "timeout": None}
    client = nbclient.NotebookClient(notebook, extra_arguments=[SMALL_FIGURES], **options)
    client.execute(cwd=FOLDER)
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type == "code":  # Warnings and progress bars name paths, and teach nothing.
            cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr"]
    nbformat.write(notebook, path)
    print(f"{path.name}: {time.perf_counter() - start:.0f} s")
