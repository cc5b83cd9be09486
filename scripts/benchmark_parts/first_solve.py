"""One solve, as a user's script would make it. It also runs with the first release."""

import sys

import numpy as np

import vampjax as vj

if __name__ == "__main__":
    problem, denoiser = np.load(sys.argv[1]), getattr(vj, sys.argv[2])()
    is_dense = "matrix" in problem
    A = vj.as_operator(problem["matrix"]) if is_dense else vj.fijl(0, problem["x"].shape)
    sol = vj.solve(A, problem["y"], denoiser)
    print(np.mean((np.asarray(sol.x) - problem["x"]) ** 2))
