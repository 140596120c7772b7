"""EPANET's input files and WNTR's models: reading them, running them, and writing a fit back."""

from gpgraph.io.epanet.graph import from_epanet, from_wntr_results

__all__ = ["from_epanet", "from_wntr_results"]
