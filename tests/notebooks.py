"""Execute the notebooks. `python -m tests.notebooks [NAME ...]` saves their full-size outputs."""

import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parents[1] / "notebooks"


def execute(path, sizes=""):
    """The notebook with fresh outputs. `sizes` is code that runs after its "parameters" cell."""
    notebook = nbformat.read(path, as_version=4)
    if sizes:
        (cell,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
        cell.source += f"\n{sizes}"
    with tempfile.TemporaryDirectory() as scratch:
        resources = {"metadata": {"path": scratch}}
        nbclient.NotebookClient(notebook, resources=resources, record_timing=False).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Standard error has progress bars and local paths. A result prints its own caveats.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


if __name__ == "__main__":
    for path in [FOLDER / f"{name}.ipynb" for name in sys.argv[1:]] or FOLDER.glob("*.ipynb"):
        nbformat.write(execute(path), path)
