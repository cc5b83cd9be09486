"""What a user sees of a running solve, and stopping it with Ctrl-C."""

import contextlib
import io
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from common import PRIOR, sparse_problem

import vampjax as vj
from vampjax import interrupts, progress

ENDLESS = {"tol": 0, "max_iters": 1000}


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def _usual_handler():
    """A shell's background jobs ignore Ctrl-C, and their children with them."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def press():
    os.kill(os.getpid(), signal.SIGINT)


def test_a_log_gets_plain_lines(capsys):
    sol = sparse_problem().solve(progress=True)
    written = capsys.readouterr().err
    assert "\r" not in written
    count = f"iteration {sol.num_iters} of at most 100"
    assert written.splitlines()[-1] == f"solving: {count}, estimated MSE {sol.mse:.2e}"


def test_a_terminal_gets_a_bar_that_shows_compiling_apart():
    with contextlib.redirect_stderr(Terminal()) as screen, progress.watching(True, 100):
        watcher = progress.current()
        watcher.compiling()
        watcher.solving()
        watcher.reached(9, 0.5)
    frames = screen.getvalue().split("\r")
    assert any(frame.startswith("compiling") for frame in frames)
    assert frames[-1].startswith("solving: 100%")
    assert "9/9" in frames[-1]


def test_ctrl_c_ends_the_iterations_and_the_next_solve_is_sound():
    problem, seen = sparse_problem(), []

    def listen(iteration, mse):
        seen.append(iteration)
        if iteration == 3:
            # As JAX's garbage-collection hook does.
            with contextlib.suppress(KeyboardInterrupt):
                press()

    with pytest.raises(KeyboardInterrupt):
        problem.solve(progress=listen, **ENDLESS)
    assert seen == [1, 2, 3]
    assert problem.solve().ok


def test_ctrl_c_in_a_host_denoiser_is_no_other_error():
    A, _, y, noise_var = sparse_problem()
    calls = []

    def shrink(noisy, variance):
        calls.append(variance)
        if len(calls) == 6:
            press()
        return np.sign(noisy) * np.maximum(np.abs(noisy) - variance**0.5, 0)

    with pytest.raises(KeyboardInterrupt):
        vj.solve(A, y, vj.host_denoiser(shrink), noise_var, vj.CG(5), **ENDLESS)
    assert len(calls) < 200


def test_a_callers_own_handler_is_left_alone():
    presses = []
    usual = signal.signal(signal.SIGINT, lambda *_: presses.append(1))
    try:
        with interrupts.noticed():
            press()
    finally:
        signal.signal(signal.SIGINT, usual)
    assert presses == [1]


def test_a_solve_runs_on_another_thread():
    A, _, y, noise_var = sparse_problem()
    found = []
    thread = threading.Thread(target=lambda: found.append(vj.solve(A, y, PRIOR, noise_var)))
    thread.start()
    thread.join()
    assert found[0].ok


@pytest.mark.parametrize(
    "sign",
    [
        "jaxlib",
        pytest.param("compiling", marks=pytest.mark.slow),
        pytest.param("solving: iteration", marks=pytest.mark.slow),
    ],
)
def test_ctrl_c_stops_the_command_while_it_imports_compiles_and_solves(tmp_path, sign):
    command = [sys.executable, "-X", "importtime", "-m", "vampjax", "demo"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if sign in line)
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == 130
    assert rest.endswith("vampjax: interrupted\n")
    assert not list(tmp_path.iterdir())
