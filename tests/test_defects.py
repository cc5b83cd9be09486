"""Defects that spoil a whole bin, view, column or line of y, and objects that only look so."""

import itertools

import defects
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blurs import KERNELS, best_ridge_psnr, deblur, patched, spotlit
from common import SCAN, camera, noisy
from stress_parts.grid import small_image
from support.problems import psnr

import vampjax as vj
from vampjax.default import clusters, spikes
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import survey
from vampjax.solution import Status

SHAPE = 64, 64
BLURS = [vj.convolution(shape(1.0) / shape(1.0).sum(), SHAPE) for shape in KERNELS]


def inputs_of(A, y):
    return Inputs.of(A, y, None, None, 1, jax.random.key(0))


@jax.jit
def suspects(A, y):
    inputs = inputs_of(A, y)
    found, is_kept = survey(inputs.A, jax.random.key(1)), jnp.ones(y.size, bool)
    heights = spikes.peaks(inputs, found, is_kept) * spikes.uncorroborated(inputs, found, is_kept)
    return heights.reshape(y.shape) != 0


def with_columns(values, first, width, value):
    values = np.array(values)
    values[:, first : first + width] = value
    return values


@pytest.mark.parametrize("A", BLURS, ids=["gaussian", "disc", "motion"])
def test_a_column_is_suspect_only_if_it_was_not_blurred(A):
    x = 1 + camera() / 4
    y = with_columns(noisy(A(x), 0.003), 20, 1, 0)
    np.testing.assert_array_equal(suspects(A, y), y == 0)
    for width, height in itertools.product((1, 2), (0, 8)):
        assert not suspects(A, noisy(A(with_columns(x, 20, width, height)), 0.003)).any()


def test_a_dead_bin_is_suspect_but_a_wire_on_the_axis_is_not():
    x = spotlit(camera(), 0.7)
    y = with_columns(noisy(SCAN(x), 0.05), 20, 1, 0)
    np.testing.assert_array_equal(suspects(SCAN, y), y == 0)
    x[31:33, 31:33] = 40
    assert not suspects(SCAN, noisy(SCAN(x), 0.05)).any()


@pytest.mark.parametrize("seed", range(3))
def test_wild_rows_cast_doubt_on_their_slice_or_patch_and_scattered_ones_on_nothing(seed):
    rng, inputs = np.random.default_rng(seed), inputs_of(BLURS[0], jnp.ones(SHAPE))
    scattered = np.zeros(SHAPE, bool)
    scattered[::4, ::4] = rng.random((16, 16)) < 0.1
    assert not clusters.in_slices(inputs, scattered.ravel()).any()
    assert not clusters.in_patches(inputs, scattered.ravel()).any()

    row = np.zeros(SHAPE, bool)
    row[rng.integers(64)] = True
    is_wild = scattered | (row & (rng.random(SHAPE) < 0.5))
    np.testing.assert_array_equal(clusters.in_slices(inputs, is_wild.ravel()), row.ravel())

    patch = np.zeros(SHAPE, bool)
    patch[20:26, 30:36] = True
    rim = patch.copy()
    rim[21:25, 31:35] = False
    is_near = clusters.in_patches(inputs, rim.ravel()).reshape(SHAPE)
    assert is_near[patch].all()
    assert is_near.sum() == is_near[17:29, 27:39].sum()


def test_a_few_wild_rows_in_one_view_are_beyond_chance_and_as_many_anywhere_are_not():
    inputs, rng = inputs_of(SCAN, jnp.ones(SCAN.output_shape)), np.random.default_rng(0)
    in_slices = jax.jit(jax.vmap(lambda is_wild: clusters.beyond_chance(inputs, is_wild)))
    draws = rng.random((200, inputs.y.size)) < np.geomspace(0.002, 0.1, 200)[:, None]
    assert not in_slices(draws).any()
    is_wild = np.zeros((1, *SCAN.output_shape), bool)
    is_wild[0, 7, ::11] = True
    is_in_view = np.indices(SCAN.output_shape)[0].ravel() == 7
    np.testing.assert_array_equal(in_slices(is_wild.reshape(1, -1))[0], is_in_view)


@pytest.mark.parametrize("seed", range(3))
def test_a_slice_is_absorbed_only_if_its_misses_lean_to_one_side(seed):
    rng, inputs = np.random.default_rng(seed), inputs_of(SCAN, jnp.ones(SCAN.output_shape))
    noise = rng.standard_t(3, SCAN.output_shape)
    is_in_view = np.indices(noise.shape)[0] == rng.integers(len(noise))

    def absorbed(misses):
        residual = jnp.ravel(noise + is_in_view * misses)
        return clusters.absorbed(inputs, residual, inputs.live_rows).reshape(noise.shape)

    assert not absorbed(0).any()
    assert not absorbed(20 * (-1) ** np.arange(noise.shape[1])).any()
    for sign in 1, -1:
        np.testing.assert_array_equal(absorbed(sign * rng.uniform(0, 10, noise.shape)), is_in_view)


def test_a_bright_line_under_a_blur_stays_in_the_picture():
    x, A = with_columns(camera(), 20, 1, 8), BLURS[1]
    y = noisy(A(x), 0.01)
    sol = vj.solve(A, y, vj.dncnn())
    assert not sol.outliers.any()
    assert psnr(sol.x, x) > defects.best_ridge_psnr(A, y, x)


def test_patches_near_the_range_of_y_are_set_aside_whole():
    x, A = camera(), BLURS[1]
    y = noisy(A(x), 0.01)
    filled = patched(y, 2, 4, np.random.default_rng(0))
    sol = vj.solve(A, filled, vj.dncnn())
    assert sol.ok
    assert sol.outliers[filled != y].all()
    assert psnr(sol.x, x) > best_ridge_psnr(KERNELS[1](1.0) / KERNELS[1](1.0).sum(), y, x)


@pytest.mark.slow
@pytest.mark.parametrize(("axis", "index"), [(1, 20), (0, 7)], ids=["bin", "view"])
def test_a_dead_bin_or_view_costs_no_more_than_masking_it(axis, index):
    x, is_bad = spotlit(camera(), 0.7), np.indices(SCAN.output_shape)[axis] == index
    y = noisy(SCAN(x), 0.05) * ~is_bad
    sol, masked = (vj.solve(SCAN, data, vj.dncnn()) for data in (y, np.ma.array(y, mask=is_bad)))
    assert sol.ok
    assert sol.outliers[is_bad].mean() > 0.8
    assert psnr(sol.x, x) > psnr(masked.x, x) - 0.5


@pytest.mark.slow
def test_a_weak_view_does_not_leave_streaks_along_the_few_rays_found_wild(data):
    weak = defects.DEFECTS[defects.ct]["a view 30% too weak"]
    found = defects.solve(defects.ct, weak, small_image(data, 1, 64), 1)
    assert found["ok"]
    assert found["gain"] > 4


@pytest.mark.slow
@pytest.mark.parametrize("instrument", ["ct", "camera"])
def test_a_slice_of_the_wrong_gain_is_set_aside_whole(instrument):
    if instrument == "ct":
        A, x, is_bad = SCAN, spotlit(camera(), 0.7), np.indices(SCAN.output_shape)[0] == 7
    else:
        A, x, is_bad = BLURS[0], camera(), np.indices(SHAPE)[1] == 40
    y = noisy(A(x), 0.003 * A(x).max()) * np.where(is_bad, 0.8, 1)
    sol, masked = (vj.solve(A, data, vj.dncnn()) for data in (y, np.ma.array(y, mask=is_bad)))
    assert sol.ok
    assert sol.outliers[is_bad].mean() > 0.8
    assert psnr(sol.x, x) > psnr(masked.x, x) - 0.5


@pytest.fixture(scope="module")
def moved():
    """An MRI scan, and the same with a wrong phase on each line. The strongest rows look wild."""
    rng = np.random.default_rng(2)
    scan = defects.mri(camera(), rng)
    y = defects.measure(scan, rng)
    return scan.A, scan.x, y, defects.line_phases(lambda n, _: rng.normal(0, 0.2, n))(y, rng)


@pytest.mark.slow
def test_lines_that_contradict_each_other_are_reported_and_can_be_accepted(moved):
    A, x, _, y = moved
    with pytest.warns(vj.SolveWarning, match="contradict each other"):
        sol = vj.solve(A, y, vj.dncnn())
    assert sol.status == Status.INCONSISTENT
    assert psnr(sol.x, x) > defects.best_ridge_psnr(A, y, x)
    accepted = vj.solve(A, y, vj.dncnn(), noise_var=sol.noise_var)
    assert accepted.ok
    assert psnr(accepted.x, x) > psnr(sol.x, x) - 0.5


@pytest.mark.slow
def test_spikes_in_k_space_are_set_aside_and_contradict_nothing(moved):
    A, x, y, _ = moved
    is_hit = np.random.default_rng(0).random(y.shape) < 0.005
    sol = vj.solve(A, y + is_hit * np.abs(y).max() / 10, vj.dncnn())
    assert sol.ok
    assert sol.outliers[is_hit].all()
    assert psnr(sol.x, x) > defects.best_ridge_psnr(A, y, x) + 5


@pytest.mark.slow
def test_each_scan_of_a_batch_is_judged_alone(moved):
    A, x, *scans = moved
    batch = jax.jit(jax.vmap(lambda y: vj.solve(A, y, vj.wavelet())))(np.stack(scans))
    assert batch.ok[0]
    assert batch.status[1] == Status.INCONSISTENT
    for estimate, y in zip(batch.x, scans, strict=True):
        assert psnr(estimate, x) > defects.best_ridge_psnr(A, y, x)


@pytest.mark.slow
def test_the_bright_rows_of_photon_noise_are_not_taken_for_a_patch(data):
    found = deblur("photon noise, 80% black", small_image(data, 27, 128), 27)
    assert found["ok"]
    assert found["gain"] > 0
