"""Run notebooks, and store them with what they print and draw, but nothing of this machine."""

import base64
import io
import sys
import time
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

FOLDER = Path(__file__).parent


def tidy(notebook):
    """Drop warnings and progress bars, which name paths; and give each figure a small palette."""
    notebook.metadata.language_info = {"name": "python"}
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for data in (output.get("data", {}) for output in cell.outputs):
            if "image/png" in data:
                figure, small = (
                    Image.open(io.BytesIO(base64.b64decode(data["image/png"]))),
                    io.BytesIO(),
                )
                figure.convert("RGB").quantize(255).save(small, "PNG", optimize=True)
                data["image/png"] = base64.b64encode(small.getvalue()).decode()
    return notebook


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(path.stem for path in FOLDER.glob("*.ipynb")):
        path, start = FOLDER / f"{Path(name).stem}.ipynb", time.perf_counter()
        options = {"record_timing": False, "coalesce_streams": True, "timeout": None}
        notebook = nbclient.execute(nbformat.read(path, 4), cwd=FOLDER, **options)
        nbformat.write(tidy(notebook), path)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s")
