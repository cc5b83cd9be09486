"""Run a method on checked arguments with white noise, eagerly or under JAX's transformations."""

import functools
import math
import operator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from vampjax import paper
from vampjax.arguments import is_traced
from vampjax.default import policy
from vampjax.default.auto import Auto
from vampjax.default.ending import Ending
from vampjax.default.equalise import equalised, reweighed
from vampjax.denoisers.planes import is_multichannel
from vampjax.driver import Call
from vampjax.gradients.closures import open_denoiser, open_operator, opened
from vampjax.gradients.rule import Arguments, differentiable
from vampjax.linear.base import Method
from vampjax.operators.base import Operator, is_large
from vampjax.problem.setup import Inputs, Readout
from vampjax.programs import is_transformed, program
from vampjax.solution import Solution

# From this size one problem keeps a CPU busy, and a batch would only wait for its slowest member.
_SEQUENTIAL_SIZE = 2**14

_Result = tuple[Solution, Ending | None]


class Given(NamedTuple):
    A: Operator
    y: Array
    is_masked: Array | None
    noise_var: Array | None
    readout: Readout | None = None


def run(given: Given, call: Call, method: Method, max_iters: int) -> Solution:
    """An eager call runs the stages one by one, and so compiles only those that it reaches."""
    if not is_transformed():
        return _run(given, call, method, max_iters)[0]

    def solve(given: Given, call: Call) -> _Result:
        return (_traced_run if is_traced(given, call) else _run)(given, call, method, max_iters)

    A, denoiser = open_operator(given.A, given.y), open_denoiser(call.denoiser, given.A, given.y)
    arguments = Arguments(given._replace(A=A), call._replace(denoiser=denoiser))
    if A is given.A and denoiser is call.denoiser:
        return differentiable(Partial(solve), (given, call), _inputs, arguments)
    leaves = jax.tree.leaves((given, call))
    return differentiable(opened(solve, given, call), tuple(leaves), _inputs, arguments)


@program(is_optimised=lambda given: is_large(given.A))
def _inputs(given: Given, call: Call) -> Inputs:
    shape = given.A.input_shape
    channels = shape[-1] if is_multichannel(shape) else 1
    inputs = Inputs.of(*given[:4], channels, call.subkey("inspection"))
    return inputs.replace(readout=given.readout)


def _run(given: Given, call: Call, method: Method, max_iters: int) -> _Result:
    if (shapes := _inputs.prepare(given, call)) is not None and isinstance(method, Auto):
        policy.prepare(shapes, call, max_iters)
    inputs, ending = _inputs(given, call), None
    if isinstance(method, Auto):
        inputs = equalised(inputs, call)
        solution, ending = policy.solve(inputs, call, method, max_iters)
        solution = reweighed(solution, inputs)
    else:
        solution = paper.solve(inputs, call, method, max_iters)
    history = jax.tree.map(lambda rows: _first(rows, max_iters), solution.history)
    return solution.replace(history=history), ending


def _first(rows: Array, count: int) -> Array:
    """Cut on the host, where a new length compiles nothing."""
    if len(rows) == count:
        return rows
    return jax.device_put(np.asarray(rows)[:count], rows.sharding if rows.committed else None)


@jax.jit(static_argnums=(2, 3))
def _traced_run(given: Given, call: Call, method: Method, max_iters: int) -> _Result:
    staged = functools.partial(_run, method=method, max_iters=max_iters)
    is_large = math.prod(given.A.input_shape) >= _SEQUENTIAL_SIZE
    if not (is_large and jax.default_backend() == "cpu" and jax.device_count() == 1):
        return staged(given, call)
    # A user's closures may hold batched values, which a batching rule must get as arguments.
    one_by_one = jax.custom_batching.sequential_vmap(operator.call)
    return one_by_one(opened(staged, given, call), given, call)
