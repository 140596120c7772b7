"""One page on a fitted model that works offline."""
