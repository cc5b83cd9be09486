"""What a method of Block A is given and what it returns.

With the symbols of `Problem`: Block B sends x_BA = x + q, whose error has variance v_BA, so
z = y − A·x_BA = w − Aq.
Block A solves Wμ = z with W = v_w·I + v_BA·Φ and returns x_AB = x + h, with error variance v_AB.
The correction γ (negative) is what makes h independent of q.
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from jax import Array

from vampjax.problem.base import Problem


class Feedback(NamedTuple):
    """Block B's output. Before the first iteration it is all zeros."""

    iteration: Array
    x_ba: Array
    estimate: Array
    divergence: Array
    v_ba: Array  # a forecast, for methods that need one before they can measure it


class Message(NamedTuple):
    """Block A's output."""

    x_ab: Array
    v_ab: Array
    v_ba: Array
    noise_var: Array
    steps: Array | int


@runtime_checkable
class Method(Protocol):
    """Hashable settings. Everything that changes between iterations lives in the state."""

    def init(self, problem: Problem, key: Array, max_iters: int) -> Any: ...

    def step(self, problem: Problem, state: Any, feedback: Feedback) -> tuple[Any, Message]: ...


def check_method(method: Any) -> None:
    if isinstance(method, type) or not isinstance(method, Method):
        raise ValueError(
            "method must be None or a settings object such as Exact(), CG(20), AdaptiveCG() "
            f"or WarmCG(5); got {method!r}"
        )
