import json

import numpy as np
import pytest
import scipy.io
from common import FIXTURES, camera
from PIL import Image
from support.problems import psnr

import vampjax as vj
from vampjax.cli import main
from vampjax.files import read_image, write_signal


@pytest.fixture(autouse=True)
def photo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_signal("photo.png", camera())
    return tmp_path / "photo.png"


def run(command):
    return main(command.split())


def report(photo, name):
    return json.loads(photo.with_name(name).read_text())


def test_demo_draws_its_result(capsys):
    assert run("demo photo.png --rate 0.3 -o figure.png") == 0
    printed = capsys.readouterr()
    assert float(printed.out.split("PSNR ")[1].split()[0]) > 25
    assert "solving" in printed.err
    with Image.open("figure.png") as figure:
        assert figure.width > 3 * figure.height


def test_simulate_then_reconstruct(photo):
    assert run("simulate photo.png --rate 0.3 -o m.npz") == 0
    assert run("reconstruct m.npz -o out.png --truth photo.png") == 0
    found = report(photo, "out.json")
    assert found["psnr"] > 25
    assert psnr(read_image("out.png"), camera()) == pytest.approx(found["psnr"], abs=0.2)
    assert found.keys() >= json.loads((FIXTURES / "report-v1.json").read_text()).keys()


def test_own_matrix_in_matlab_and_numpy_order(photo):
    rng = np.random.default_rng(0)
    x, matrix = np.float32(rng.random((20, 30)) < 0.04), rng.standard_normal((250, 600))
    scipy.io.savemat("lab.mat", {"A": matrix, "y": matrix @ x.ravel("F")[:, None]})
    np.save("A.npy", matrix)
    np.savetxt("y.csv", matrix @ x.ravel(), header="counts", comments="")
    for inputs in ("lab.mat --matrix lab.mat", "y.csv --matrix A.npy"):
        assert run(f"reconstruct {inputs} --shape 20 30 --denoiser sparse -q -o x.npy") == 0
        assert np.abs(np.load("x.npy") - x).max() < 0.01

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
        ("reconstruct photo.png -o x.png", "add --matrix"),
        ("reconstruct y.npy --matrix A.npy -o x.npy", "--shape is needed"),
        ("reconstruct y.npy --matrix T.npy --shape 3 -o x.npy", "transpose the matrix"),
        ("reconstruct y.npy --matrix A.npy --shape 8 -o x.png", "not a picture"),
        ("train . -o w.npz --steps 0", "--steps must be"),
        ("train . -o w.npz", "no image is large enough"),
    ],
)
def test_bad_input_exits_with_its_cause(capsys, command, cause):
    for name, shape in (("y", 3), ("A", (3, 8)), ("T", (8, 3))):
        np.save(name, np.ones(shape))
    assert run(command) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.slow
def test_fine_tuning_writes_weights_that_load(photo):
    write_signal(photo, camera(128))
    assert run("train . -o tuned.npz --steps 2") == 0
    before, after = (vj.dncnn(path).fine.params["params"]["head"] for path in (None, "tuned.npz"))
    assert 0 < np.abs(after["kernel"] - before["kernel"]).max() < 0.05
    assert not list(photo.parent.glob("*.checkpoint"))
