import dataclasses
import shutil

import jax
import numpy as np
import pytest
from common import FIXTURES

from vampjax.training import Recipe, train

TINY = Recipe((8,), (1,), (20, 40), patch=16, batch=4, steps=300)
IMAGES = [np.float32(np.indices((32, 32)).sum(0) % 16 < 8)]


@pytest.mark.slow
def test_training_halves_the_loss(tmp_path):
    losses = {}
    train(
        IMAGES, dataclasses.replace(TINY, steps=1000), tmp_path / "run", report=losses.__setitem__
    )
    assert np.mean([losses[step] for step in range(980, 1000)]) < losses[1] / 2


@pytest.mark.slow
def test_training_resumes_from_a_checkpoint_of_format_1(tmp_path):
    losses, resumed = {}, {}
    whole = train(IMAGES, TINY, tmp_path / "whole", report=losses.__setitem__)

    shutil.copy(FIXTURES / "checkpoint-v1.npz", tmp_path / "cut")
    finished = train(IMAGES, TINY, tmp_path / "cut", report=resumed.__setitem__)
    assert list(resumed) == list(range(251, 301))
    assert resumed[300] == pytest.approx(losses[300], rel=0.2)
    assert jax.tree.structure(finished) == jax.tree.structure(whole)
    with pytest.raises(ValueError, match="other images or settings"):
        train([1 - IMAGES[0]], TINY, tmp_path / "cut")
