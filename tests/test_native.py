"""The C++ kernels against NumPy, SciPy and Flax, and under JAX's transformations."""

import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
import scipy.fft
import scipy.signal
from numpy.testing import assert_allclose

import vampjax as vj
from vampjax.denoisers.inference import apply_net
from vampjax.denoisers.network import by_cell
from vampjax.native import build, layers
from vampjax.native.library import obstacle
from vampjax.operators.dct import PartialDCT
from vampjax.programs import Program

needs_kernels = pytest.mark.skipif(obstacle() is not None, reason=str(obstacle()))


def uses_kernels(function, *arguments):
    return "@vampjax_" in jax.jit(function).lower(*arguments).as_text()


def draw(rng, *shape, is_complex=False):
    values = rng.standard_normal(shape, np.float32)
    return values + 1j * draw(rng, *shape) if is_complex else values


def assert_near(found, expected, tolerance=2e-6):
    assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def test_a_machine_that_can_build_and_run_the_kernels_uses_them():
    is_able = sys.platform == "linux" and platform.machine() == "x86_64" and shutil.which("c++")
    if not is_able or os.getenv("VAMPJAX_NO_KERNELS") or "processor" in str(obstacle()):
        pytest.skip("no kernels are expected")
    assert obstacle() is None


@needs_kernels
@pytest.mark.parametrize("seed", range(6))
def test_correlate_is_scipys(seed):
    rng = np.random.default_rng(seed)
    size, inputs, outputs = rng.integers(1, 45, 2), 8 * rng.integers(1, 4), rng.integers(1, 35)
    features, kernel = draw(rng, *size, inputs), draw(rng, 3, 3, inputs, outputs)
    bias, padded = draw(rng, outputs), np.pad(features, [(1, 1), (1, 1), (0, 0)])
    each = [scipy.signal.correlate(padded, taps, "valid") for taps in np.moveaxis(kernel, 3, 0)]
    assert_near(layers.correlate(features, kernel, bias), np.dstack(each) + bias, 2e-5)


@needs_kernels
@pytest.mark.parametrize(
    ("name", "shape", "is_map"),
    [("fine", (45, 70), False), ("light", (67, 33), True), ("light", (1, 3), False)],
)
def test_the_net_is_flaxs(name, shape, is_map):
    rng, trained = np.random.default_rng(0), getattr(vj.dncnn(), name)
    image = draw(rng, *shape)
    ratio = by_cell(jnp.exp(draw(rng, 1, *shape)))[0] if is_map else jnp.float32(0.7)

    def ours(params):
        return apply_net(trained.net, params, image, ratio, True)

    def flaxs(params):
        return trained.net.apply(params, image[None], ratio[None], True, method="outputs")

    assert uses_kernels(ours, trained.params)
    for found, (expected,) in zip(
        *(jax.jit(f)(trained.params) for f in (ours, flaxs)), strict=True
    ):
        assert_near(found, expected, 2e-4)


@needs_kernels
@pytest.mark.parametrize("layer", ["head", "shrink1", "grow1", "tail"])
@pytest.mark.parametrize("axis", [-2, -1])
def test_weights_of_the_wrong_shape_never_reach_a_kernel(layer, axis):
    trained = vj.dncnn().fine
    params = trained.params["params"]
    cut = params[layer] | {"kernel": np.delete(params[layer]["kernel"], 0, axis)}
    damaged = trained.replace(params={"params": params | {layer: cut}})
    with pytest.raises(ValueError, match="has shape"):
        jax.eval_shape(damaged, jnp.ones((8, 8)), jnp.float32(1))


@pytest.mark.parametrize(
    ("shape", "count"),
    [((16, 32), 0), ((1, 9), 2), ((23, 1), 0), ((30, 49), 3), ((61, 44), 1), ((67, 8), 2)],
)
def test_fourier_is_numpys(shape, count):
    rng = np.random.default_rng(count)
    mask, x = rng.random(shape) < 0.6, draw(rng, *shape, is_complex=True)
    coils = draw(rng, count, *shape, is_complex=True) if count else None
    A, maps = vj.fourier(mask, coils=coils, dtype=complex), coils if count else np.ones((1, *shape))

    def centred(transform, values):
        return np.fft.fftshift(transform(np.fft.ifftshift(values, (1, 2)), norm="ortho"), (1, 2))

    y, spectra = draw(rng, *A.output_shape, is_complex=True), np.zeros(maps.shape, complex)
    spectra[:, mask] = y
    assert uses_kernels(lambda x: A(x), x) == (obstacle() is None and 67 not in shape)
    assert_near(A(x), centred(np.fft.fft2, maps * x)[:, mask].reshape(y.shape))
    assert_near(A.adjoint(y), np.sum(maps.conj() * centred(np.fft.ifft2, spectra), 0))


@pytest.mark.parametrize("size", [64, 64 * 3, 64 * 61, 64 * 35 * 4, 2**16, 3 * 2**18])
def test_the_dct_is_scipys(size):
    rng = np.random.default_rng(size)
    rows = rng.permutation(np.union1d([0, size // 2, size - 1], rng.choice(size, min(size, 9000))))
    gains, x, y = draw(rng, len(rows)), draw(rng, size), draw(rng, len(rows))
    signs = rng.choice(np.int8([-1, 1]), size)
    dct, spectrum = jax.jit(PartialDCT.plan, static_argnums=0)(size, rows, gains), np.zeros(size)
    spectrum[rows] = gains * y
    assert uses_kernels(PartialDCT.__call__, dct, x, signs) == (obstacle() is None)
    assert_near(dct(x, signs), gains * scipy.fft.dct(signs * x, norm="ortho")[rows])
    assert_near(dct.transpose(y, signs), signs * scipy.fft.idct(spectrum, norm="ortho"))


@pytest.mark.parametrize("signs", [None, np.linspace(-2, 2, 64, dtype="f4")])
def test_the_dct_takes_no_signs_or_any_factors(signs):
    x = draw(np.random.default_rng(0), 64)
    dct = jax.jit(PartialDCT.plan, static_argnums=0)(64, np.arange(64), np.ones(64, "f4"))
    assert_near(dct(x, signs), scipy.fft.dct(x if signs is None else signs * x, norm="ortho"))


needs_huge_pages = pytest.mark.skipif(
    not Path("/sys/kernel/mm/transparent_hugepage").exists(), reason="has none"
)


def offered_huge_pages():
    """The ranges of addresses that are."""
    mappings = re.findall(
        r"^(\w+)-(\w+) .*?^VmFlags:(.*?)$", Path("/proc/self/smaps").read_text(), re.M | re.S
    )
    return [range(int(a, 16), int(b, 16)) for a, b, flags in mappings if "hg" in flags.split()]


@needs_kernels
@needs_huge_pages
def test_a_large_result_is_offered_huge_pages():
    dct = jax.jit(PartialDCT.plan, static_argnums=0)(2**23, np.arange(1), np.ones(1, "f4"))
    x = dct.transpose(jnp.ones(1, "f4"))
    assert_allclose(x[:: 2**13], 2**-11.5, rtol=1e-5)
    assert any(x.unsafe_buffer_pointer() in addresses for addresses in offered_huge_pages())


@needs_kernels
@needs_huge_pages
def test_a_program_on_a_large_array_is_offered_huge_pages_for_its_own():
    def mebibytes(*_):
        return np.int32(sum(map(len, offered_huge_pages())) >> 20)

    @Program
    def look(x):
        total = jnp.cumsum(x)[-1]
        return total, jax.pure_callback(mebibytes, jax.ShapeDtypeStruct((), "i4"), total)

    x = jnp.ones(2**23, "f4")
    look(x)
    before, (total, during) = mebibytes(), look(x)
    assert during >= before + 32
    assert total == 2**23


@pytest.fixture(scope="module", params=["fijl", "fourier"])
def linear(request):
    """A real operator as a function, its matrix, and a signal."""
    rng = np.random.default_rng(0)
    if request.param == "fijl":
        A = vj.fijl(0, (8, 16), 0.3, 3)
    else:
        A = vj.fourier(rng.random((8, 16)) < 0.3, key=0)

    def function(x):
        return A(x.reshape(8, 16)).real

    compiled = jax.jit(function)
    return function, np.stack([compiled(row) for row in np.eye(128, dtype="f4")], 1), draw(rng, 128)


def test_derivatives_and_transposes_agree_with_the_values(linear):
    function, matrix, x = linear
    assert_near(jax.jit(jax.jacfwd(function))(x), matrix)
    assert_near(jax.jit(jax.jacrev(function))(x), matrix)
    (transposed,) = jax.jit(jax.linear_transpose(function, x))(matrix @ x)
    assert_near(transposed, matrix.T @ (matrix @ x))


def test_batches_on_any_axis_and_their_gradients(linear):
    function, matrix, _ = linear
    batch = draw(np.random.default_rng(1), 2, 128, 3)
    mapped = jax.jit(jax.vmap(jax.vmap(function, 1, 1)))
    assert_near(mapped(batch), matrix @ batch)
    gradient = jax.grad(lambda batch: jnp.sum(mapped(batch) ** 2) / 2)(batch)
    assert_near(gradient, matrix.T @ matrix @ batch)
    assert mapped(batch[:0]).shape == (0, len(matrix), 3)


def test_without_jit_and_within_shard_map(linear):
    function, matrix, x = linear
    with jax.disable_jit():
        assert_near(function(x), matrix @ x)
    mesh, rows = jax.sharding.Mesh(jax.devices()[:1], "rows"), jax.P("rows")
    sharded = jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=rows, out_specs=rows)
    assert_near(jax.jit(sharded)(x[None]), [matrix @ x])


def test_an_exported_program_needs_no_kernels(linear):
    function, matrix, x = linear
    exported = jax.export.export(jax.jit(function))(x)
    assert "@vampjax_" not in exported.mlir_module()
    assert_near(exported.call(x), matrix @ x)


@pytest.mark.usefixtures("float64")
def test_double_precision_keeps_its_digits():
    rng = np.random.default_rng(0)
    x, coils = rng.standard_normal((8, 8)), draw(rng, 1, 8, 8, is_complex=True)
    spectrum = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coils[0] * x), norm="ortho"))
    A = vj.fourier(np.ones((8, 8)), coils=coils)
    assert_near(A(x), [spectrum.ravel()], 1e-14)
    assert_near(A(x.astype(np.float32)), [spectrum.ravel()])


def test_a_failed_build_names_its_cause_and_leaves_nothing(monkeypatch):
    folder = build.library_path().parent
    before = set(folder.iterdir())
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(build.BuildError, match=r"no-such-compiler|for Linux"):
        build.build()
    assert set(folder.iterdir()) == before


SOLVE = """
import sys, numpy as np, vampjax as vj
from vampjax.native.library import obstacle
x = np.add.outer(np.arange(64) > 20, np.sin(np.arange(64) / 9)).astype("f4")
A = vj.fijl(0, x.shape, 0.3, 10)
sol = vj.solve(A, vj.measure(0, A, x, 30)[0], vj.dncnn(), max_iters=4)
print(np.mean((sol.x - x) ** 2), obstacle())
"""
FOR_A_LATER_XLA = """
#include "xla/ffi/api/c_api.h"
extern "C" int vampjax_can_run() { return 1; }
extern "C" XLA_FFI_Error* vampjax_correlate(XLA_FFI_CallFrame* frame) {
  ((XLA_FFI_Metadata_Extension*)frame->extension_start)->metadata->api_version.major_version = 99;
  return nullptr;
}
"""


@pytest.mark.slow
@needs_kernels
def test_a_solve_is_the_same_where_the_kernels_are_off_or_unusable(tmp_path):
    shutil.copytree(Path(vj.__file__).parent, tmp_path / "vampjax")
    library = tmp_path / "vampjax" / "native" / build.library_path().name

    def solve(**variables):
        options = {"cwd": tmp_path, "env": os.environ | variables, "text": True}
        printed = subprocess.check_output([sys.executable, "-c", SOLVE], **options)
        error, reason = printed.split(" ", 1)
        return float(error), reason

    expected, reason = solve()
    assert reason == "None\n"
    results = {"is set": solve(VAMPJAX_NO_KERNELS="1")}
    library.write_bytes(b"not a library")
    results["another system"] = solve()
    headers = Path(jaxlib.__file__).with_name("include")
    command = ["c++", "-shared", "-fPIC", f"-I{headers}", "-xc++", "-", "-o", library]
    subprocess.run(command, input=FOR_A_LATER_XLA, text=True, check=True)
    results["API version"] = solve()
    library.unlink()
    results["not built"] = solve()
    for cause, (error, reason) in results.items():
        assert cause in reason
        assert error == pytest.approx(expected, rel=0.005)
