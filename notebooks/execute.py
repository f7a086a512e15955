"""Execute the notebooks in place: those named, or all. A notebook that fails is left as it was."""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path: Path) -> None:
    """Run a notebook in a fresh kernel, and save it without what would change at every run."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=None, record_timing=False, coalesce_streams=True)
    client.extra_arguments = ["--InlineBackend.rc={'figure.dpi': 80}"]  # keeps the files small
    with tempfile.TemporaryDirectory() as folder:
        client.execute(cwd=folder)
    notebook.metadata = {"kernelspec": notebook.metadata.kernelspec, "language_info": {"name": "python"}}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    # The notebooks import GPyTorch first, so KeOps would open each with a warning that there is no GPU.
    os.environ["KEOPS_VERBOSE"] = "0"
    os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"  # tqdm's, where ipywidgets is missing
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(name, flush=True)
        execute(Path(name))
