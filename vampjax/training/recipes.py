"""The two nets of `dncnn()`, and how each is trained."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Recipe:
    """One net and how to train it. σ is drawn log-uniformly between adjacent `sigmas` (0–255)."""

    widths: tuple[int, ...]
    depths: tuple[int, ...]
    sigmas: tuple[float, ...]
    patch: int
    batch: int
    steps: int
    learning_rate: float = 0.015


RECIPES = {
    "light": Recipe(
        (32, 48, 64, 64), (1, 1, 2, 2), (25, 45, 60, 80, 105, 140, 200, 400, 1600), 88, 6, 26_000
    ),
    "fine": Recipe((48, 64, 96), (2, 2, 2), (0.8, 4, 7, 11, 15, 19, 25, 36, 75), 80, 6, 26_000),
}
