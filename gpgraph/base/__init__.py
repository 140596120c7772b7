"""What every layer may use. It loads without torch."""
