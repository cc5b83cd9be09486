import os
from pathlib import Path

import jax
import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture
def float64():
    # Not the context manager, which host callbacks on other threads do not see.
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(scope="session")
def data():
    if "VAMPJAX_DATA" not in os.environ:
        pytest.skip("set VAMPJAX_DATA to the folder that holds set11/ and dncnn20/")
    return Path(os.environ["VAMPJAX_DATA"])
