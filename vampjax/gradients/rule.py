"""The rule by which JAX differentiates a solve."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from vampjax.arguments import is_traced
from vampjax.default.admm import setup_of
from vampjax.default.ending import Ending
from vampjax.default.pruning import is_pruned
from vampjax.denoisers.fitted import refitting
from vampjax.driver import Call
from vampjax.gradients import admm, pruning, vamp
from vampjax.gradients.refusals import check_differentiable, first_order_only, unknown_tangent
from vampjax.prior import Prior
from vampjax.problem.setup import Inputs
from vampjax.solution import Solution, Status

# The mean square by which a step may still move the denoiser's input, against its noise's.
_MOST_UNREST = 0.1


class Arguments(NamedTuple):
    """A solve's arguments, with nothing traced that is not a leaf."""

    given: Any
    call: Call


@jax.jit(static_argnums=(0, 1))
def _stage_tangent(
    inspect: Callable[[Any, Call], Inputs],
    is_admm: bool,
    arguments: Arguments,
    ending: Ending,
    tangents: dict[int, Array],
    is_wanted: Array,
) -> tuple[Array, Array]:
    """The tangent of x for those of the numbered leaves, and how unsettled x is."""
    leaves, structure = jax.tree.flatten(arguments)

    def answer(moving: dict[int, Array]) -> tuple[Array, Array]:
        given, call = jax.tree.unflatten(
            structure, [moving.get(*pair) for pair in enumerate(leaves)]
        )
        inputs = inspect(given, call)
        A = ending.view.replace(operator=inputs.A.operator, gain=inputs.A.gain)
        inputs = inputs.replace(A=A)
        if is_admm:
            prior = Prior(call.denoiser, setup_of(inputs, ending.is_gross, ending.least_noise_var))
            if is_pruned(call.denoiser):
                return pruning.answer(
                    prior.replace(setup=prior.setup.without(ending.is_wild)), ending.result
                )
            return admm.answer(inputs, prior.steady, call, ending.is_wild, ending.admm)
        prior = Prior(call.denoiser, inputs.setup(~ending.is_gross).without(ending.is_wild))
        return vamp.answer(prior, call, ending.vamp)

    # Cut off at both ends, a stage that was not the last does no work and leaks no NaN.
    tangents = {i: jnp.where(is_wanted, tangent, 0) for i, tangent in tangents.items()}
    with refitting(True):
        _, tangent, unrest = jax.jvp(
            answer, ({i: leaves[i] for i in tangents},), (tangents,), has_aux=True
        )
    return jnp.where(is_wanted, tangent, 0), jnp.where(is_wanted, unrest, 0)


def _check(arguments: Arguments, x: Array) -> None:
    (A, y, *_), denoiser = arguments.given, arguments.call.denoiser
    check_differentiable("operator", lambda A, x: A(x), A, x)
    check_differentiable("operator's adjoint", lambda A, y: A.adjoint(y), A, y)
    check_differentiable("denoiser", lambda D, v, x: D(x, v), denoiser, x.real.ravel()[0], x)


def _or_nan(is_valid: Array, tangent: Array) -> Array:
    return tangent * jnp.where(is_valid, 1, jnp.nan).astype(tangent.dtype)


def _tangent(
    inspect: Callable[[Any, Call], Inputs],
    arguments: Arguments,
    solution: Solution,
    ending: Ending,
    tangents: dict[int, Array],
) -> Array:
    """That of x. Where there is none, an eager call raises and a traced one gives NaN."""
    # A suspect estimate is still the one at which the iteration came to rest.
    has_rested = solution.ok | (solution.status >= Status.UNEXPLAINED.value)
    has_rested &= solution.num_iters > 0
    if not is_traced(has_rested) and not has_rested:
        cause = "y is zero." if solution.ok else solution.message
        raise ValueError(f"solve has no derivative here, as it reached no fixed point. {cause}")

    # At this end too, or reverse mode would be cut off to a silent zero.
    tangents = {index: _or_nan(has_rested, tangent) for index, tangent in tangents.items()}
    stages = (False, True) if is_traced(ending.is_admm) else (bool(ending.is_admm),)
    stage_tangent = functools.partial(_stage_tangent, inspect)
    results = [
        stage_tangent(stage, arguments, ending, tangents, has_rested & (ending.is_admm == stage))
        for stage in stages
    ]
    tangent, unrest = (functools.reduce(jnp.add, parts) for parts in zip(*results, strict=True))
    is_cut_short = (solution.num_iters == len(solution.history.mse)) & (unrest > _MOST_UNREST)
    if not is_traced(is_cut_short) and is_cut_short:
        raise ValueError("solve has no derivative here, as it is far from settled: raise max_iters")
    return _or_nan(has_rested & ~is_cut_short, tangent)


def differentiable(
    solve: Partial,
    operands: tuple[Any, ...],
    inspect: Callable[[Any, Call], Inputs],
    arguments: Arguments,
) -> Solution:
    """`solve(*operands)`, whose x moves with `arguments`. Both hold the same arrays."""

    @jax.custom_jvp
    def solved(solve: Partial, arguments: Arguments) -> Solution:
        return solve()[0]

    @functools.partial(solved.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[Any, Arguments], tangents: tuple[Any, Arguments]) -> tuple[Any, Any]:
        solve, arguments = primals
        solution, ending = first_order_only(lambda solve: solve())(solve)
        if ending is None:
            raise ValueError("only the default solve can be differentiated: leave method out")
        _check(arguments, solution.x)
        moving = {
            index: tangent
            for index, tangent in enumerate(jax.tree.leaves(tangents[1]))
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }
        tangent = _tangent(inspect, arguments, solution, ending, moving)

        # x's own tangent may depend on none, as when only `truth` moves.
        link = next(iter(moving.values()), tangent)

        def field_tangent(path: Any, field: Array) -> Any:
            if not jnp.issubdtype(jnp.result_type(field), jnp.inexact):
                return np.zeros(jnp.shape(field), jax.dtypes.float0)
            return unknown_tangent(f"sol{jax.tree_util.keystr(path)}", field, link)

        return solution, jax.tree.map_with_path(field_tangent, solution).replace(x=tangent)

    return solved(Partial(operator.call, solve, *operands), arguments)
