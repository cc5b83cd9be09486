"""State evolution, and the paper's closed forms."""
