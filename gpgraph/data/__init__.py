"""Users' graphs and snapshots: by name, checked, and as scaled tensors."""
