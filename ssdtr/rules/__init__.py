"""Treatment rules: how each kind is learned, described, applied and saved."""
