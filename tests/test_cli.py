import json

import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import skimage.transform
from common import FIXTURES, camera
from numpy.testing import assert_allclose
from PIL import Image
from support.problems import psnr

import vampjax as vj
from vampjax.cli import main
from vampjax.files import load_measurement, read_image, write_signal


@pytest.fixture(autouse=True)
def photo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_signal("photo.png", camera())
    return tmp_path / "photo.png"


def run(command):
    return main(command.split())


def report(photo, name):
    return json.loads(photo.with_name(name).read_text())


class Reached(Exception):
    pass


@pytest.fixture
def posed(monkeypatch):
    """Run `reconstruct` up to the solve, and return the A, y and truth that it was to get."""

    def stop(A, y, *_, truth, **__):
        raise Reached(A, y, truth)

    def posed(arguments):
        with pytest.raises(Reached) as reached:
            run(f"reconstruct {arguments} --denoiser wavelet -o out.npy")
        return reached.value.args

    monkeypatch.setattr(vj, "solve", stop)
    return posed


def test_demo_draws_its_result(capsys):
    assert run("demo photo.png --rate 0.3 -o figure.png") == 0
    printed = capsys.readouterr()
    assert float(printed.out.split("PSNR ")[1].split()[0]) > 25
    assert "solving" in printed.err
    with Image.open("figure.png") as figure:
        assert figure.width > 3 * figure.height


def test_simulate_then_reconstruct(photo):
    assert run("simulate photo.png --rate 0.3 -o m.npz") == 0
    assert run("reconstruct m.npz -o out.png --truth photo.png --error-map errors.npy") == 0
    found = report(photo, "out.json")
    assert np.load("errors.npy").shape == camera().shape
    assert np.load("errors.npy").mean() == pytest.approx(found["estimated_mse"], rel=1e-3)
    assert found["psnr"] > 25
    assert psnr(read_image("out.png"), camera()) == pytest.approx(found["psnr"], abs=0.2)
    assert found.keys() >= json.loads((FIXTURES / "report-v1.json").read_text()).keys()


@pytest.mark.slow
def test_own_matrix_in_matlab_and_numpy_order(photo):
    rng = np.random.default_rng(0)
    x, matrix = np.float32(rng.random((20, 30)) < 0.04), rng.standard_normal((250, 600))
    scipy.io.savemat("lab.mat", {"A": matrix, "y": matrix @ x.ravel("F")[:, None]})
    np.save("A.npy", matrix)
    np.savetxt("y.csv", matrix @ x.ravel(), header="counts", comments="")
    for inputs in ("lab.mat --matrix lab.mat", "y.csv --matrix A.npy"):
        assert run(f"reconstruct {inputs} --shape 20 30 --denoiser sparse -q -o x.npy") == 0
        assert np.abs(np.load("x.npy") - x).max() < 0.01
    bounded = "y.csv --matrix A.npy --shape 20 30 --denoiser sparse --low 0 --high 1"
    assert run(f"reconstruct {bounded} -q -o x.npy") == 0
    assert (np.load("x.npy").min(), np.load("x.npy").max()) == (0, 1)

    np.save("A.npy", 0 * matrix)
    assert run("reconstruct y.csv --matrix A.npy --shape 20 30 --denoiser sparse -q -o z.npy") == 1
    assert report(photo, "z.json")["status"] == "INVALID_OPERATOR"
    assert not photo.with_name("z.npy").exists()


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("demo missing.png", "missing.png: No such file"),
        ("demo photo.png -o photo.png", "would overwrite"),
        ("simulate photo.png -o nowhere/m.npz", "folder that exists"),
        ("simulate photo.png -o m.npz --rate 5", "rate must be"),
        ("simulate photo.png -o x.png", "end it in .npz"),
        ("simulate photo.png -o m.npz --seed 12345678901234567890", "--seed must fit"),
        ("reconstruct photo.png -o x.png", "add --matrix"),
        ("reconstruct y.npy --matrix A.npy -o x.npy", "--shape is needed"),
        ("reconstruct y.npy --matrix T.npy --shape 3 -o x.npy", "transpose the matrix"),
        ("reconstruct y.npy --matrix A.npy --shape 8 -o x.png", "not a picture"),
        ("reconstruct y.npy --matrix A.npy --low 1 --high 0 -o x.npy", "--low must be below"),
        ("reconstruct m.npz -o x.npy --error-map e.png", "must end in .npy"),
        ("reconstruct m.npz -o x.npy --error-map x.npy", "would overwrite"),
        ("train . -o w.npz --steps 0", "--steps must be"),
        ("train . -o w.npz", "no image is large enough"),
    ],
)
def test_bad_input_exits_with_its_cause(capsys, command, cause):
    for name, shape in (("y", 3), ("A", (3, 8)), ("T", (8, 3))):
        np.save(name, np.ones(shape))
    assert run(command) == 2
    assert cause in capsys.readouterr().err


OWN = "y.npy --matrix A.npy --shape 2 4"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (f"{OWN} -o .", "cannot write .: it is a folder"),
        (f"{OWN} --report x.png", "a report is not .png"),
        (f"{OWN} --truth photo.png", "photo.png is 64×64 but the signal is 2×4"),
        (f"{OWN} --truth turned.npy", "try --shape 4 2"),
        (f"{OWN} --truth gone.npy", "gone.npy: No such file"),
        (f"{OWN} --coils k.npy", "--coils is only for --kspace"),
        (f"{OWN} --psf photo.png", "exclude each other"),
        (f"{OWN} --noise-var A.npy", "is 3×8 but y is 3"),
        (f"{OWN} --noise-var -1", "--noise-var must be"),
        (f"{OWN} --poisson 0", "--poisson must be above 0"),
        (f"{OWN} --poisson 1 --clip-high 1", "exclude each other"),
        (f"{OWN} --background 1", "only for --poisson"),
        (f"{OWN} --clip-low 1 --clip-high 0", "must not be above"),
        ("photo.png --matrix A.npy --shape 8", "y has 4096 values (64×64) but the matrix is 3×8"),
        ("series.csv --matrix A.npy --shape 8", "the heading that pandas writes"),
        ("photo.png --psf A.npy -o A.npy", "would overwrite"),
        ("photo.png --psf A.npy --centre 0", "--centre is only for --angles"),
        ("photo.png --psf y.npy", "give it 2 axes"),
        ("photo.png --psf edge.npy", "positive sum"),
        ("photo.png --psf A.npy --truth A.npy", "the signal is 64×64"),
        ("A.npy --psf photo.png", "not swapped"),
        ("photo.png --kspace", "k-space is complex"),
        ("k.npy --kspace", "give their maps with --coils"),
        ("k.npy --kspace --coils sets.npy", "one set of maps"),
        ("k.npy --kspace --shape 6 6", "k-space's own, 2 6 6"),
        ("k.npy --angles 180", "must be real"),
        ("y.npy --angles 180", "a sinogram is views×bins"),
        ("photo.png --angles series.csv --radians", "holds 4 angles but the sinogram is 64×64"),
        ("A.npy --angles 180 --spacing 1e9", "too large"),
        (f"{OWN} --max-iters {10**20}", "--max-iters must be at most"),
        ("A.npy --angles 3.14", "add --radians"),
        ("A.npy --angles 180 --centre 9", "--centre must be from 0 to 7"),
        ("A.npy --angles 180 --fan 90 50", "to the axis, then to the detector"),
    ],
)
def test_reconstruct_checks_its_input_before_the_solve(photo, posed, capsys, arguments, cause):
    for name, shape in (("y", 3), ("A", (3, 8)), ("turned", (4, 2)), ("sets", (2, 6, 6, 2))):
        np.save(name, np.ones(shape))
    np.save("k", np.full((2, 6, 6), 1j))
    np.save("edge", [[1, -1]])
    photo.with_name("series.csv").write_text("0\n0.5\n-1.25\n3.0\n")
    assert run(f"reconstruct -o x.npy {arguments}") == 2
    assert cause in capsys.readouterr().err


@pytest.mark.slow
def test_simulate_and_truth_take_arrays(posed):
    x = 100 * camera(16)[:, :12]
    scipy.io.savemat("lab.mat", {"scan": {"picture": x}})
    assert run("simulate lab.mat:scan.picture --rate 0.5 --snr inf -o m.npz") == 0
    A, y, _ = load_measurement("m.npz")
    assert_allclose(y, A(x), atol=1e-3)
    np.savetxt("x.csv", x, delimiter=",")
    assert_allclose(posed("m.npz --truth x.csv")[2], x)


@pytest.mark.parametrize(
    ("order", "layout", "advice"),
    [
        ("C", "--shape 16 24", None),
        ("F", "--shape 16 24 --order F", None),
        ("C", "--shape 24 16", "--shape 16 24"),
        ("F", "--shape 16 24", "--order F"),
    ],
)
def test_a_more_plausible_layout_is_suggested(posed, capsys, order, layout, advice):
    matrix = np.random.default_rng(0).standard_normal((192, 384))
    np.save("A", matrix)
    np.save("y", matrix @ camera(32)[4:20, 4:28].ravel(order))
    posed(f"y.npy --matrix A.npy {layout}")
    printed = capsys.readouterr().err
    assert advice in printed if advice else printed == ""


def test_y_of_any_shape_is_flattened_like_the_signal(posed):
    y = np.arange(6.0).reshape(2, 3)
    scipy.io.savemat("lab.mat", {"A": np.ones((6, 8)), "y": y})
    np.savez("lab", A=np.ones((6, 8)), y=y)
    assert posed("lab.mat --matrix lab.mat --shape 8")[1].tolist() == [0, 3, 1, 4, 2, 5]
    assert posed("lab.npz --matrix lab.npz --shape 8")[1].tolist() == [0, 1, 2, 3, 4, 5]


@pytest.mark.slow
@pytest.mark.parametrize("taps", [(1, 4), (3, 1)])
def test_a_psf_blurs_along_its_own_axis_in_every_channel(posed, taps):
    rng = np.random.default_rng(0)
    x, psf = rng.random((9, 10, 3)), rng.random(taps)
    np.savetxt("psf.csv", psf, delimiter=",")
    np.save("y", scipy.ndimage.convolve(x, psf[..., None] / psf.sum(), mode="wrap"))
    A, y, _ = posed("y.npy --psf psf.csv --boundary wrap")
    assert_allclose(A(x), y, atol=1e-5)


def scan(x, coils):
    """K-space with the central and every third line, and the coil maps."""
    rng, ramp = np.random.default_rng(0), np.linspace(-1, 1, x.shape[1])
    maps = np.exp(rng.normal(size=(coils, 1, 1)) * (0.5 + 1j) * ramp) * np.ones(x.shape)
    lines = np.arange(len(x)) - len(x) // 2
    spectra = np.fft.fft2(np.fft.ifftshift(maps * x, (1, 2)), norm="ortho")
    return np.fft.fftshift(spectra, (1, 2)) * ((lines % 3 == 0) | (abs(lines) < 5))[:, None], maps


@pytest.mark.slow
def test_kspace_with_its_coil_axis_first_or_last(photo, posed, capsys):
    x = camera(32)[:, :27]
    kspace, maps = scan(x, 3)
    np.savez("scan", y=kspace, coils=maps)
    for name, values in (("k", kspace), ("maps", maps)):
        photo.with_name(f"{name}.hdr").write_text("# Dimensions\n32 27 1 3 1\n")
        np.moveaxis(values, 0, -1).astype("<c8").ravel("F").tofile(f"{name}.cfl")
    for arguments in ("scan.npz --coils scan.npz", "k --coils maps", "k.cfl --coils scan.npz"):
        A, y, _ = posed(f"{arguments} --kspace")
        assert y.shape == (3, np.count_nonzero(kspace[0]))
        assert_allclose(A(x), y, atol=1e-4)
    np.save("one", kspace[0])
    A, y, _ = posed("one.npy --kspace")
    assert_allclose(A(maps[0] * x), y, atol=1e-4)
    assert capsys.readouterr().err == ""
    np.save("one", np.fft.ifftshift(kspace[0]))
    posed("one.npy --kspace")
    assert "fftshift" in capsys.readouterr().err


def disc(side):
    inside = np.hypot(*(np.indices((side, side)) - side // 2)) < side // 2 - 3
    return scipy.ndimage.gaussian_filter(camera()[:side, :side] * inside, 0.7, truncate=2)


@pytest.mark.slow
def test_sinograms_agree_with_scikit_image(posed, capsys):
    x, degrees = disc(47), np.arange(20) * 9.0
    by_bin = skimage.transform.radon(x, degrees)
    np.savez(
        "ct", by_bin=by_bin, by_view=by_bin.T, cut=by_bin.T[:, 2:], radians=np.deg2rad(degrees)
    )
    np.savetxt("degrees.csv", degrees)
    for arguments in (
        "ct.npz:by_view --angles 180",
        "ct.npz:by_bin --angles degrees.csv",
        "ct.npz:by_view --angles ct.npz:radians --radians",
        "ct.npz:cut --angles 180 --centre 21 --shape 47 47",
    ):
        A, y, _ = posed(arguments)
        assert np.linalg.norm(A(x) - y) < 0.01 * np.linalg.norm(y)
    assert capsys.readouterr().err == ""
    posed("ct.npz:by_bin --angles 180")
    assert "transpose it" in capsys.readouterr().err


@pytest.mark.slow
def test_a_fan_beam_measures_the_chords_of_a_disc(posed):
    radii = np.hypot(*(np.indices((48, 48)) - 23.5))
    on_detector = 1.5 * (np.arange(64) - 31.5)
    from_axis = 60 * np.sin(np.arctan(on_detector / 120))
    chords = 2 * np.sqrt(np.maximum(18**2 - from_axis**2, 0))
    np.save("y", np.tile(chords, (5, 1)))
    A, y, _ = posed("y.npy --angles 360 --fan 60 120 --spacing 1.5")
    assert np.linalg.norm(A(np.clip(18.5 - radii, 0, 1)) - y) < 0.02 * np.linalg.norm(y)


@pytest.mark.slow
def test_a_crop_of_a_blurred_scene_is_sharpened_in_place(photo):
    psf, scene = np.eye(6, 7) * np.linspace(1, 2, 7), camera()
    blurred = scipy.ndimage.convolve(scene, psf / psf.sum())[8:56, 8:56]
    write_signal("psf.png", psf / 2)
    write_signal("y.tif", blurred + np.random.default_rng(0).normal(0, 0.003, blurred.shape))
    assert run("reconstruct y.tif --psf psf.png --denoiser wavelet -q -o x.npy") == 0
    assert psnr(np.load("x.npy"), scene[8:56, 8:56]) > psnr(blurred, scene[8:56, 8:56]) + 6


@pytest.mark.slow
def test_a_scan_is_scored_by_its_magnitude(photo):
    kspace, maps = scan(1j * camera(), 4)
    np.savez("scan", y=kspace, coils=maps)
    options = "--truth photo.png --denoiser wavelet -q -o x.npy"
    assert run(f"reconstruct scan.npz --kspace --coils scan.npz {options}") == 0
    found = psnr(np.abs(np.load("x.npy")), camera())
    assert found > 22
    assert report(photo, "x.json")["psnr"] == pytest.approx(found, abs=0.05)


@pytest.mark.slow
def test_fine_tuning_writes_weights_that_load(photo):
    write_signal(photo, camera(128))
    assert run("train . -o tuned.npz --steps 2") == 0
    before, after = (vj.dncnn(path).fine.params["params"]["head"] for path in (None, "tuned.npz"))
    assert 0 < np.abs(after["kernel"] - before["kernel"]).max() < 0.05
    assert not list(photo.parent.glob("*.checkpoint"))
    assert vj.dncnn("tuned.npz").knows_errors


@pytest.mark.parametrize(
    ("arguments", "shape"),
    [
        ("--matrix A.npy --shape 5 --order F", (4, 6)),
        ("--psf psf.npy", (4, 6)),
        ("--angles angles.npy", (4, 6)),
        ("--kspace --coils y.npy", (4, 6, 2)),
    ],
)
def test_a_file_of_variances_is_arranged_as_y_is(monkeypatch, arguments, shape):
    y = np.random.default_rng(0).random(shape) * (1j if "kspace" in arguments else 1)
    y[0, 0] = 0
    arrays = {"y": y, "v": np.abs(y), "A": np.eye(24, 5), "psf": np.ones((2, 2))}
    for name, values in (arrays | {"angles": np.arange(6) * 30}).items():
        np.save(name, values)

    def stop(A, y, *_, noise_var, **__):
        assert_allclose(noise_var, np.abs(y))
        raise Reached

    monkeypatch.setattr(vj, "solve", stop)
    with pytest.raises(Reached):
        run(f"reconstruct y.npy {arguments} --noise-var v.npy --denoiser wavelet -o x.npy")


@pytest.mark.slow
@pytest.mark.parametrize("options", ["--poisson 0.001", "--clip-high 6", "--fit-offset"])
def test_noise_options_reach_the_solve(photo, options):
    rng = np.random.default_rng(0)
    matrix, x = rng.random((200, 300)), 1.0 * (np.arange(300) % 30 == 7)
    y = 0.001 * rng.poisson(matrix @ x / 0.001)
    y = {"--clip-high 6": np.minimum(y, 6), "--fit-offset": y + 40}.get(options, y)
    for name, values in (("A", matrix), ("y", y)):
        np.save(name, values)
    own = "y.npy --matrix A.npy --shape 300 --denoiser sparse"
    assert run(f"reconstruct {own} {options} -o x.npy") == 0
    assert_allclose(np.load("x.npy"), x, atol=0.1)
    assert (report(photo, "x.json")["offset"] or 40) == pytest.approx(40, abs=0.2)
