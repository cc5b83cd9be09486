"""The paper's closed forms for warm-started CG, in NumPy, at any precision.

One iteration with a zero start is plain CG-VAMP. Functions compute in the number type they are
given: float64, or mpmath numbers from `precision`, which the moments need beyond a few steps.

Symbols: χⱼ = tr Φʲ/N are `moments` (χ₀ = δ), ψ_ττ' = q_τᵀq_τ'/N is `psi`, whose diagonal is v_BA,
and `a`, `b` are CG's step sizes, one row per iteration. A polynomial in Φ is a row of
coefficients, and row τ of a matrix of them acts on z_τ.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike


@contextlib.contextmanager
def precision(digits: int) -> Iterator[Callable[[ArrayLike], np.ndarray]]:
    """Work with `digits` decimal digits. Yields the function that converts arrays.

    >>> with precision(64) as exact:
    ...     float((exact([1e40]) + 1 - 1e40)[0])
    1.0
    """
    try:
        import mpmath
    except ImportError as error:
        raise ImportError("extended precision needs mpmath: pip install mpmath") from error
    with mpmath.workdps(digits):
        yield lambda values: np.frompyfunc(mpmath.mpf, 1, 1)(np.asarray(values, np.float64))


def moments_of(nodes: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """χⱼ for j < `count`, of eigenvalues `nodes` whose `weights` sum to δ."""
    moments, terms = [], weights
    for _ in range(count):
        moments.append(terms.sum())
        terms = terms * nodes
    return np.array(moments)


def _times_phi(polynomials: np.ndarray) -> np.ndarray:
    return np.concatenate([0 * polynomials[..., :1], polynomials[..., :-1]], axis=-1)


def coefficients(
    a: np.ndarray, b: np.ndarray, v_w: Any, v_ba: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Appendix A. Yields, per iteration, r and u with μ = Σ r[τ, k]·Φᵏz_τ and p likewise from u.

    p is the direction of the iteration's last step.
    """
    steps = a.shape[1]
    r = u = np.zeros((0, 1), a.dtype)
    for t in range(len(a)):
        # Rows: the maps f (to μ) and g (to p) from z_t, from the last μ, and from the last p.
        f, source, carried = np.zeros((3, 3, steps + 1), a.dtype)
        source[0, 0], f[1, 0], carried[2, 0] = 1, 1, b[t - 1, -1] if t else 0
        for i in range(steps):
            g = source - f * v_w - _times_phi(f) * v_ba[t] + carried
            f, carried = f + g * a[t, i], g * b[t, i]

        def advance(maps: np.ndarray, r: np.ndarray = r, u: np.ndarray = u) -> np.ndarray:
            result = np.zeros((len(r) + 1, r.shape[1] + steps), a.dtype)
            for tau in range(len(r)):
                result[tau] = np.convolve(maps[1], r[tau]) + np.convolve(maps[2], u[tau])
            result[-1, : steps + 1] = maps[0]
            return result

        r, u = advance(f), advance(g)
        yield r[:, :-1], u[:, :-1]


class Moments(NamedTuple):
    """Traces of polynomials that are held as coefficients."""

    moments: np.ndarray

    def one(self, degree: int) -> np.ndarray:
        return np.eye(1, degree + 1, dtype=int)[0].astype(self.moments.dtype)

    def times_phi(self, polynomials: np.ndarray) -> np.ndarray:
        return _times_phi(polynomials)

    def _needed(self, count: int) -> np.ndarray:
        if len(self.moments) < count:
            raise ValueError(f"moments must reach χ_{count - 1}; got {len(self.moments)} values")
        return self.moments[:count]

    def trace(self, polynomials: np.ndarray, power: int) -> np.ndarray:
        return polynomials @ self._needed(polynomials.shape[1] + power)[power:]

    def gram(self, left: np.ndarray, right: np.ndarray, power: int) -> np.ndarray:
        # Skipping the zeros above the degree reached so far matters at mpmath's speed.
        degrees = np.arange(1 + np.nonzero((left != 0) | (right != 0))[1].max(initial=0))
        moments = self._needed(2 * len(degrees) - 1 + power)
        return left[:, degrees] @ moments[degrees[:, None] + degrees + power] @ right[:, degrees].T


class Nodes(NamedTuple):
    """Traces of polynomials that are held as values at `nodes`, whose `weights` sum to δ."""

    nodes: np.ndarray
    weights: np.ndarray

    def one(self, degree: int) -> np.ndarray:
        return np.ones_like(self.nodes)

    def times_phi(self, polynomials: np.ndarray) -> np.ndarray:
        return polynomials * self.nodes

    def trace(self, polynomials: np.ndarray, power: int) -> np.ndarray:
        return polynomials @ (self.weights * self.nodes**power)

    def gram(self, left: np.ndarray, right: np.ndarray, power: int) -> np.ndarray:
        return (left * (self.weights * self.nodes**power)) @ right.T


def _inner(
    basis: Moments | Nodes,
    left: np.ndarray,
    right: np.ndarray,
    psi: np.ndarray,
    v_w: Any,
    power: int,
) -> Any:
    """The limit of ⟨Σ left_τ(Φ)z_τ, Φ^power·Σ right_τ(Φ)z_τ⟩/N."""
    psi = psi[: len(left), : len(left)]
    return (basis.gram(left, right, power) * v_w + basis.gram(left, right, power + 1) * psi).sum()


def corrections(basis: Moments | Nodes, r: np.ndarray) -> np.ndarray:
    """Theorem 4's γ^{t,τ}, for the polynomials `r` of μ."""
    return -basis.trace(r, 1)


def v_ab(basis: Moments | Nodes, r: np.ndarray, psi: np.ndarray, v_w: Any) -> Any:
    """Theorem 4's v_AB, for the polynomials `r` of μ."""
    gamma = corrections(basis, r)
    explained = gamma @ psi[: len(r), : len(r)] @ gamma
    return (_inner(basis, r, r, psi, v_w, 1) - explained) / gamma.sum() ** 2


class Limits(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    v_ab: np.ndarray


def limits(basis: Moments | Nodes, psi: np.ndarray, v_w: Any, steps: int) -> Limits:
    """Appendix C: the values that a, b and v_AB tend to as N grows, for each row of `psi`."""
    one = basis.one(len(psi) * steps + 1)
    r, momentum = np.zeros((2, len(psi), len(one)), one.dtype)
    a, b = np.zeros((2, len(psi), steps), one.dtype)
    variances = np.zeros(len(psi), one.dtype)
    for t, v_ba in enumerate(np.diag(psi)):
        past = slice(t + 1)
        residual = -(r[past] * v_w + basis.times_phi(r[past]) * v_ba)
        residual[t] += one
        before = _inner(basis, residual, residual, psi, v_w, 0)
        for i in range(steps):
            p = residual + momentum[past]
            image = p * v_w + basis.times_phi(p) * v_ba
            a[t, i] = before / _inner(basis, p, image, psi, v_w, 0)
            r[past] += p * a[t, i]
            residual = residual - image * a[t, i]
            after = _inner(basis, residual, residual, psi, v_w, 0)
            b[t, i], before = after / before, after
            momentum[past] = p * b[t, i]
        variances[t] = v_ab(basis, r[past], psi, v_w)
    return Limits(a, b, variances)
