"""Run notebooks in full and keep their outputs, which the manual shows.

python tutorials/execute.py [notebook ...]
"""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient


def executed(path, *further_cells):
    book = nbformat.read(path, as_version=4)
    book.cells += map(nbformat.v4.new_code_cell, further_cells)
    with tempfile.TemporaryDirectory() as folder:
        manager = AsyncKernelManager(transport="ipc", ip=str(Path(folder) / "kernel"))  # so that no port is opened
        resources = {"metadata": {"path": path.parent}}
        NotebookClient(book, km=manager, timeout=600, resources=resources, record_timing=False).execute(cleanup_kc=True)
    return book


if __name__ == "__main__":
    os.environ["TQDM_DISABLE"] = "1"
    for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
        nbformat.write(executed(path), path)
