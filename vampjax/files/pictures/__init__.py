"""Decoders that return upright grey or RGB values, on the scale that `read_image` documents."""
