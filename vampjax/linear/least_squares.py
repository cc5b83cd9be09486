"""The part of a vector that A cannot explain, or only through its weakest directions."""

from jax import Array, lax

from vampjax.linear.cg_step import CGState, cold_start, step_along
from vampjax.operators.flat import Products


def left_over(A: Products, y: Array, steps: Array | int) -> Array:
    """The residual of least squares after so many steps of CG."""

    def refine(_: Array, cg: CGState) -> CGState:
        return step_along(A.adjoint(A(cg.direction)), cg)[0]

    return y - A(lax.fori_loop(0, steps, refine, cold_start(A.adjoint(y))).mu)
