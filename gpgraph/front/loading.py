"""Opening a saved model."""

from os import PathLike

from gpgraph.front.model import ConservedGraphGP, restored
from gpgraph.storage import model_file


def load(path: str | PathLike) -> ConservedGraphGP:
    """Open a model that :meth:`ConservedGraphGP.save` wrote. No code in the file is run."""
    with model_file.opened(path) as saved:
        return restored(saved).eval()
