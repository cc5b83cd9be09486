"""SCICO's plug-and-play ADMM with its own DnCNN. Runs in an environment with `pip install scico`.

Usage: scico_admm.py PROBLEM.npz SETTINGS_JSON. Prints PSNR and seconds per iteration as JSON.
"""

import json
import sys
import time

import jax.numpy as jnp
import numpy as np
from scico import functional, linop, loss
from scico.optimize.admm import ADMM, LinearSubproblemSolver

# vampjax needs a newer JAX than SCICO allows, but its DCT runs on both.
from vampjax.operators.dct import PartialDCT


def main(
    problem: dict, variant: str, scale: float, penalty: float, cg_steps: int, iterations: int
) -> dict:
    x, y, signs, rows, values = (
        jnp.asarray(problem[name]) for name in ("x", "y", "signs", "rows", "singular_values")
    )
    y = scale * y
    transform = PartialDCT.plan(x.size, rows, values)
    A = linop.LinearOperator(
        x.shape,
        y.shape,
        eval_fn=lambda v: transform(v.ravel() * signs),
        adj_fn=lambda v: (transform.transpose(v) * signs).reshape(x.shape),
        jit=True,
    )
    ones, prior = A(jnp.ones_like(x)), functional.DnCNN(variant)

    def run(count: int) -> dict:
        start, curve = time.perf_counter(), {"seconds": [], "psnr": []}
        solver = ADMM(
            f=loss.SquaredL2Loss(y=y, A=A),
            g_list=[prior],
            C_list=[linop.Identity(x.shape)],
            rho_list=[penalty],
            x0=jnp.full_like(x, ones @ y / (ones @ ones)),
            subproblem_solver=LinearSubproblemSolver({"maxiter": cg_steps, "tol": 1e-6}),
        )
        for _ in range(count):
            solver.step()
            error = min(float(jnp.mean((v / scale - x) ** 2)) for v in (solver.x, solver.z_list[0]))
            curve["psnr"].append(-10 * np.log10(error))
            curve["seconds"].append(time.perf_counter() - start)
        return curve

    run(1)  # compiles
    return run(iterations)


if __name__ == "__main__":
    print(json.dumps(main(np.load(sys.argv[1]), **json.loads(sys.argv[2]))))
