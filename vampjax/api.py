"""The public names, which `vampjax` hands on."""

from vampjax.batch import distribute
from vampjax.default.auto import Auto
from vampjax.denoisers.bank import load_dncnn
from vampjax.denoisers.bounds import bounded
from vampjax.denoisers.bundled import dncnn
from vampjax.denoisers.host import host_denoiser
from vampjax.denoisers.mixture import sparse
from vampjax.denoisers.separable import bernoulli_gaussian, soft_threshold
from vampjax.denoisers.wavelet import wavelet
from vampjax.linear.adaptive import AdaptiveCG
from vampjax.linear.cg import CG
from vampjax.linear.exact import Exact
from vampjax.linear.warm import WarmCG
from vampjax.noise.clipped import clipped
from vampjax.noise.poisson import poisson
from vampjax.operators.adapters import as_operator
from vampjax.operators.algebra import stack
from vampjax.operators.base import Operator
from vampjax.operators.blocks import blocks
from vampjax.operators.convolution import convolution
from vampjax.operators.fijl import fijl
from vampjax.operators.fourier import fourier
from vampjax.operators.hadamard import hadamard
from vampjax.operators.measure import measure
from vampjax.operators.nufft import nufft
from vampjax.operators.partition import blockwise
from vampjax.operators.radon import radon
from vampjax.problem.checks import check_adjoint
from vampjax.solution import History, Solution, SolveWarning, Status
from vampjax.solver import solve
from vampjax.theory.evolution import StateEvolution, state_evolution

__all__ = [
    "CG",
    "AdaptiveCG",
    "Auto",
    "Exact",
    "History",
    "Operator",
    "Solution",
    "SolveWarning",
    "StateEvolution",
    "Status",
    "WarmCG",
    "as_operator",
    "bernoulli_gaussian",
    "blocks",
    "blockwise",
    "bounded",
    "check_adjoint",
    "clipped",
    "convolution",
    "distribute",
    "dncnn",
    "fijl",
    "fourier",
    "hadamard",
    "host_denoiser",
    "load_dncnn",
    "measure",
    "nufft",
    "poisson",
    "radon",
    "soft_threshold",
    "solve",
    "sparse",
    "stack",
    "state_evolution",
    "wavelet",
]
