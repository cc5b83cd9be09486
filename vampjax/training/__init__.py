"""Train or fine-tune the nets behind `dncnn()` on grey images."""

from vampjax.training.loop import train
from vampjax.training.recipes import RECIPES, Recipe

__all__ = ["RECIPES", "Recipe", "train"]
