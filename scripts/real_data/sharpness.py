"""A score for a picture that has no reference."""

import numpy as np
from scipy.ndimage import gaussian_filter
from skimage.feature import canny

# In pixels. It hides the guide's noise and streaks, and leaves the borders between organs.
_BLUR = 2


def sharpness(picture: np.ndarray, guide: np.ndarray) -> float:
    """How many times steeper `picture` is across the strong edges of `guide` than once blurred.

    The rise has a sign, so a picture's own noise and streaks average out instead of adding to it.
    """
    is_edge = canny(guide, _BLUR, low_threshold=0.7, high_threshold=0.85, use_quantiles=True)
    uphill = np.array(np.gradient(gaussian_filter(guide, _BLUR)))[:, is_edge]
    uphill /= np.linalg.norm(uphill, axis=0)

    def rise(image: np.ndarray) -> float:
        return float(np.sum(np.array(np.gradient(image))[:, is_edge] * uphill))

    return rise(picture) / rise(gaussian_filter(picture, _BLUR))
