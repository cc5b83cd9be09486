"""Noise that is not white and Gaussian, as a sequence of problems whose noise is."""
