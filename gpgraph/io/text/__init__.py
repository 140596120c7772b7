"""Text files and workbooks as grids of cells, and cells as numbers."""
