"""Writing figures."""

from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from gpgraph.exceptions import InputError
from gpgraph.utils.files import check_writable, replacing


def check_picture_path(path: Path) -> None:
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"Cannot write {path}: a picture's name must end in .png, .pdf, .svg or the like.")
    check_writable(path)


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=130)
