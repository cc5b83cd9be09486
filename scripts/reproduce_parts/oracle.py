"""Watch a solve from outside, knowing the true signal, to check the method's own estimates."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import io_callback

import vampjax as vj
from vampjax.linear.base import Feedback, Message, Method
from vampjax.problem.base import Problem

_log: list[tuple] = []


@dataclasses.dataclass(frozen=True)
class _Watched:
    """`method`, logging what goes in and out of each step."""

    method: Method
    keep_states: bool

    def init(self, problem: Problem, key: jax.Array, max_iters: int) -> Any:
        return self.method.init(problem, key, max_iters)

    def step(self, problem: Problem, state: Any, feedback: Feedback) -> tuple[Any, Message]:
        state, message = self.method.step(problem, state, feedback)
        seen = (problem.A.gain, problem.noise_var, feedback.x_ba, message.x_ab, message.v_ba)
        io_callback(_append, None, *seen, message.v_ab, state if self.keep_states else None)
        return state, message


def _append(*values: Any) -> None:
    _log.append(jax.tree.map(np.array, values))


class Trace(NamedTuple):
    """A run in the solver's units, where A/`gain` has tr(AAᵀ) = N. Rows are iterations."""

    solution: vj.Solution
    gain: float
    v_w: float
    w: np.ndarray
    q: np.ndarray  # x_BA − x
    h: np.ndarray  # x_AB − x
    v_ba: np.ndarray  # the method's estimates
    v_ab: np.ndarray
    states: tuple

    @property
    def psi(self) -> np.ndarray:
        return self.q @ self.q.T / self.q.shape[1]

    @property
    def true_v_ab(self) -> np.ndarray:
        return np.mean(self.h**2, axis=1)


def watch(A, x, y, denoiser, noise_var, method, iterations, keep_states=False) -> Trace:
    """Run `solve` on a real problem. The truth is only subtracted afterwards."""
    _log.clear()
    solution = vj.solve(A, y, denoiser, noise_var, _Watched(method, keep_states), iterations, 0)
    jax.block_until_ready(solution)
    gains, v_ws, x_ba, x_ab, v_ba, v_ab, states = zip(*_log, strict=True)
    _log.clear()
    gain, y_unit = float(gains[0]), np.sqrt(np.mean(np.square(np.asarray(y), dtype=float)))
    signal, w = np.ravel(x) * gain / y_unit, np.asarray(y - A(x)) / y_unit
    errors = np.array(x_ba) - signal, np.array(x_ab) - signal
    return Trace(solution, gain, float(v_ws[0]), w, *errors, np.array(v_ba), np.array(v_ab), states)
