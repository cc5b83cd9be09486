import os
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib
import pytest
from support.memory_maps import make_room_for_programs

matplotlib.use("Agg")

# Small problems spend their time compiling, which these flags cut to a third.
QUICK_COMPILATION = (
    "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
    "--xla_cpu_parallel_codegen_split_count=1"
)


def pytest_configure():
    """Set XLA_FLAGS, even to nothing, to test with the compiler's own settings."""
    if "XLA_FLAGS" not in os.environ:
        # An XLA that does not know a flag aborts, so try them in another process.
        trial = subprocess.run(
            [sys.executable, "-c", "import jax; jax.numpy.ones(1)"],
            env=os.environ | {"XLA_FLAGS": QUICK_COMPILATION},
            capture_output=True,
        )
        os.environ["XLA_FLAGS"] = QUICK_COMPILATION if trial.returncode == 0 else ""


@pytest.fixture(autouse=True, scope="session")
def _own_cache_folder(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def compiled():
    """The names of the programs that JAX compiles during the test."""
    names = []

    def note(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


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


@pytest.fixture(autouse=True)
def _room_for_programs():
    make_room_for_programs()
