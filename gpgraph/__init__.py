"""Gaussian-process flux laws on a flow network, with exact conservation and error bars."""

import lazy_loader
import wrapt

import gpgraph.storage.hooks
import gpgraph.utils.version

gpgraph.storage.hooks.install()
# Ax takes seconds to import, so it is told of the model only when a program has imported it.
wrapt.register_post_import_hook("gpgraph.models.ax:register", "ax.storage.json_store.registry")

# The public names are in the stub. They load on first use, so that the command line can answer without importing torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = gpgraph.utils.version.VERSION
del gpgraph, lazy_loader, wrapt
