"""Block A: the linear methods."""
