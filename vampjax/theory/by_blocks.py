"""State evolution of the default solve where it keeps variances per block.

Each block's v_AB follows from its own spectrum and v_BA. Block B is simulated on the whole signal,
with noise of those variances.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax.default.variances import predict_v_ab
from vampjax.denoisers.divergence import Denoiser, extrinsic
from vampjax.operators.base import Operator
from vampjax.prior import Prior
from vampjax.problem.base import Problem
from vampjax.problem.division import Division
from vampjax.problem.filters import (
    FilterProbe,
    FilterTraces,
    extend_probe,
    filter_traces,
    start_probe,
)
from vampjax.problem.setup import Inputs

_MOST_STEPS, _ACCURACY = 4096, 0.005


def _spectrum(problem: Problem, key: Array) -> tuple[FilterTraces, Array]:
    probe, size = start_probe(problem.A, key, problem.live_rows), problem.A.live_columns
    # v_BA is never far above the signal's mean square, which is 1.
    least = jnp.minimum(jnp.sum(probe.shifts < problem.noise_var / 10), len(probe.shifts) - 1)

    def is_short(probe: FilterProbe) -> Array:
        uncertainty = filter_traces(probe, size).uncertainty[least]
        return (probe.steps < _MOST_STEPS) & ~(uncertainty <= _ACCURACY)

    probe = lax.while_loop(is_short, lambda probe: extend_probe(problem.A, probe), probe)
    return filter_traces(probe, size), probe.shifts


@jax.jit(static_argnums=(5, 6))
def evolve_blocks(
    A: Operator,
    x: Array,
    denoiser: Denoiser,
    noise_var: Array,
    key: Array,
    num_iters: int,
    samples: int,
) -> tuple[Array, Array, Array]:
    """The means over all blocks of v_AB and v_BA, and the NMSE, per iteration."""
    gain_key, spectrum_key, noise_key = jax.random.split(key, 3)
    setup = Inputs.of(A, A(x), None, noise_var, 1, gain_key).setup()
    prior, division = Prior(denoiser, setup), Division.of(setup.problem, denoiser)
    traces, shifts = division.each(
        lambda problem: _spectrum(problem, problem.own_key(spectrum_key))
    )
    signal, v_w = setup.flat(x), setup.problem.noise_var
    # The iterates' errors line up as they converge, so all share one draw.
    white = jax.random.normal(noise_key, (samples, signal.size), signal.dtype)

    def means(values: Array) -> Array:
        return division.means(jnp.mean(values, axis=0))

    def iterate(q: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        v_ba = means(q**2) + setup.problem.least_variance
        costs = predict_v_ab(traces, shifts, v_ba[:, None], v_w)
        # The least is at ρ = v_w/v_BA, and the traces below that may not have settled.
        is_usable = traces.is_resolved & (
            shifts >= jnp.minimum(v_w / v_ba[:, None], shifts[:, -1:])
        )
        v_ab = jnp.min(costs, axis=1, where=is_usable, initial=jnp.inf)
        variance = division.spread(v_ab)
        h = white * jnp.sqrt(variance)
        errors = lax.map(lambda noise: prior(signal + noise, variance), h) - signal
        following = extrinsic(h, errors, division.spread(means(h * errors) / means(h**2)))[0]
        v_ab, v_ba = (setup.variance(division.mean(v)) for v in (v_ab, v_ba))
        return following, (v_ab, v_ba, jnp.mean(errors**2) / jnp.mean(signal**2))

    parts = signal.reshape(setup.problem.planes[0], -1)
    levels = [division.spread(division.means(jnp.tile(part, len(parts)))) for part in parts]
    start = jnp.concatenate([level[: parts.shape[1]] for level in levels]) - signal
    return lax.scan(iterate, jnp.tile(start, (samples, 1)), length=num_iters)[1]
