"""Read and write images, users' arrays, and measurement files."""

from vampjax.files.arrays import read_array, read_matrix, read_vector
from vampjax.files.images import read_image, write_signal
from vampjax.files.measurements import Measurement, load_measurement, save_measurement

__all__ = [
    "Measurement",
    "load_measurement",
    "read_array",
    "read_image",
    "read_matrix",
    "read_vector",
    "save_measurement",
    "write_signal",
]
