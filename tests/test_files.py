import io
import json
import zipfile

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from common import FIXTURES
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from support.results import Results

import vampjax as vj
from vampjax import archive, files

GREY = np.arange(0, 240, 10, dtype=np.uint8).reshape(4, 6)
COLOUR = np.stack([GREY, GREY[::-1], 250 - GREY], axis=-1)
MATRIX = np.array([[1.5, 0.0, -2.25], [0.0, 0.004, 1200.5]])
RAMP = np.arange(30.0).reshape(5, 6)


def deep(pixels):
    return pixels.astype(np.uint16) * 257


def with_palette(pixels):
    """Pillow's own `quantize` may merge colours."""
    height, width, _ = pixels.shape
    image = Image.frombytes("P", (width, height), bytes(range(height * width)))
    image.putpalette(pixels.tobytes())
    return image


def tiff(pixels):
    buffer = io.BytesIO()
    tifffile.imwrite(buffer, pixels)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "image", "expected"),
    [
        ("grey.png", Image.fromarray(GREY), GREY),
        ("16.png", Image.fromarray(deep(GREY)), GREY),
        ("16.tif", Image.fromarray(deep(GREY)), GREY),
        ("float.tif", Image.fromarray(GREY / np.float32(255)), GREY),
        ("grey as colour.bmp", Image.fromarray(GREY).convert("RGB"), GREY),
        ("alpha.png", Image.fromarray(GREY).convert("LA"), GREY),
        ("rgba.png", Image.fromarray(COLOUR).convert("RGBA"), COLOUR),
        ("palette.png", with_palette(COLOUR), COLOUR),
        ("16 colour.png", imagecodecs.png_encode(deep(COLOUR) + 1), COLOUR + 1 / 257),
        ("16 colour.tif", tiff(deep(COLOUR) + 1), COLOUR + 1 / 257),
        ("double.tif", tiff(GREY / 255), GREY),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_images_give_the_clean_values(tmp_path, name, image, expected):
    path = tmp_path / name
    image.save(path) if isinstance(image, Image.Image) else path.write_bytes(image)
    assert_allclose(files.read_image(path), expected / 255, atol=1e-6)


def test_exif_rotation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(GREY)).save(tmp_path / "phone.jpg", exif=exif, quality=100)
    assert_allclose(files.read_image(tmp_path / "phone.jpg"), GREY / 255, atol=0.01)


def test_ambiguous_images_are_refused(tmp_path):
    Image.fromarray(np.stack([GREY, GREY], -1)).save(tmp_path / "clear.png")
    Image.fromarray(GREY).save(
        tmp_path / "stack.tif", save_all=True, append_images=[Image.fromarray(GREY)]
    )
    Image.new("1", (9000, 9000)).save(tmp_path / "huge.png")
    for name, cause in (
        ("clear.png", "transparent"),
        ("stack.tif", "frames"),
        ("huge.png", "limit"),
    ):
        with pytest.raises(ValueError, match=cause):
            files.read_image(tmp_path / name)


@pytest.mark.parametrize(("suffix", "error"), [("npy", 0), ("tif", 0), ("png", 1e-5)])
def test_written_signals_read_back(tmp_path, suffix, error):
    path, x = tmp_path / f"x.{suffix}", np.float32(RAMP / 31)
    files.write_signal(path, x)
    assert_allclose(np.load(path) if suffix == "npy" else files.read_image(path), x, atol=error)


@pytest.mark.filterwarnings("ignore:.*the empty line")
@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("1.5,0,-2.25\n0,4e-3,1200.5\n", "utf-8-sig"),
        ("1.5\t0\t-2.25\r\n0\t0.004\t1200.5\r\n", "utf-16"),
        ("1,5;0;-2,25\n0;0,004;1.200,5\n", "utf-8"),
        ('"1,5","0","-2,25"\n"0","0,004","1200,5"', "utf-8"),
        ('Größe,,\n\na,b,c\n1.5,0,-2.25\n,,\n0,0.004,"1,200.5"\n\n', "cp1252"),
        ("sep=;\n1.5;0;−2.25;\n0;0.004;1200.5;\n", "utf-8"),
        ("# saved by NumPy\n 1.5  0 -2.25\n 0  0.004 1200.5\n", "utf-16-le"),
    ],
)
def test_tables_give_the_clean_values(tmp_path, text, encoding):
    (tmp_path / "A.csv").write_bytes(text.encode(encoding))
    assert_array_equal(files.read_matrix(tmp_path / "A.csv"), MATRIX)


@pytest.mark.parametrize("text", ["1.5,-0.05", "y\n1.5\n-0.05\n", "1,5\n-0,05\n", "1,5;-0,05"])
def test_rows_and_columns_are_vectors(tmp_path, text):
    (tmp_path / "y.csv").write_text(text)
    assert_array_equal(files.read_vector(tmp_path / "y.csv"), [1.5, -0.05])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,234;5\n", "decimals or thousands"),
        ("1,5\n2,5\n", "one row or one column"),
        ("1,2,3\n4,5\n", "line 2 has 2 values"),
        ("1\nn/a\n3\n", "line 2: 'n/a' is not a number"),
        ("y\nn/a\n3\n", "line 2: 'n/a' is not a number"),
        ("1\n#DIV/0!\n3\n", "line 2: '#DIV/0!' is not a number"),
        ("1\n(1.25)\n", "line 2: '.1.25.' is not a number"),
        ("1\nnan\n", "NaN"),
        ("", "no row holds only numbers"),
    ],
)
def test_ambiguous_tables_name_the_cause(tmp_path, text, cause):
    (tmp_path / "y.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        files.read_vector(tmp_path / "y.csv")


def save_v73(path, A, y):
    with h5py.File(path, "w", userblock_size=512) as file:
        pairs = np.rec.fromarrays([y.real, y.imag], names="real,imag")
        file.create_dataset("y", data=pairs[None]).attrs["MATLAB_class"] = np.bytes_("double")
        if scipy.sparse.issparse(A):
            node = file.create_group("A")
            node.update(data=A.data, ir=A.indices.astype("u8"), jc=A.indptr.astype("u8"))
            node.attrs["MATLAB_sparse"] = np.uint64(A.shape[0])
        else:
            node = file.create_dataset("A", data=A.T)
        node.attrs["MATLAB_class"] = np.bytes_("double")


@pytest.mark.parametrize("A", [MATRIX, scipy.sparse.csc_array(MATRIX)], ids=["dense", "sparse"])
@pytest.mark.parametrize("save", [lambda path, **arrays: scipy.io.savemat(path, arrays), save_v73])
def test_matlab_files(tmp_path, save, A):
    path, y = tmp_path / "lab.mat", np.array([1 + 2j, 3])
    save(path, A=A, y=y)
    assert_array_equal(files.read_vector(path), y)
    assert_array_equal(scipy.sparse.csr_array(files.read_matrix(path)).toarray(), MATRIX)


def test_numpy_files(tmp_path):
    np.save(tmp_path / "y.npy", MATRIX[:1].T)
    np.savez(tmp_path / "two.npz", first=MATRIX, second=2 * MATRIX)
    scipy.sparse.save_npz(tmp_path / "sparse.npz", scipy.sparse.csr_array(MATRIX))
    assert_array_equal(files.read_vector(tmp_path / "y.npy"), MATRIX[0])
    assert_array_equal(files.read_matrix(f"{tmp_path}/two.npz:second"), 2 * MATRIX)
    assert_array_equal(files.read_matrix(tmp_path / "sparse.npz").toarray(), MATRIX)
    with pytest.raises(ValueError, match="Name the one that is A"):
        files.read_matrix(tmp_path / "two.npz")
    np.save(tmp_path / "pickle.npy", np.array([{}]))
    with pytest.raises(ValueError, match=r"not an \.npy of numbers"):
        files.read_vector(tmp_path / "pickle.npy")


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.9])
def test_truncated_files_are_refused(tmp_path, share):
    noise = np.random.default_rng(0).integers(256, size=(64, 64), dtype=np.uint8)
    np.save(tmp_path / "a.npy", noise)
    scipy.io.savemat(tmp_path / "a.mat", {"A": noise})
    save_v73(tmp_path / "b.mat", noise, noise[0])
    Image.fromarray(noise).save(tmp_path / "a.png")
    files.save_measurement(tmp_path / "a.npz", vj.fijl(0, (5, 6), 0.5), np.ones(15))
    for path in list(tmp_path.iterdir()):
        path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
        readers = {".png": files.read_image, ".npz": files.load_measurement}
        with pytest.raises(ValueError, match="truncated"):
            readers.get(path.suffix, files.read_matrix)(path)


def test_an_oversized_archive_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "big.npz", "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("y.npy", bytes(2**21))
    monkeypatch.setattr(archive, "MAX_BYTES", 2**20)
    with pytest.raises(ValueError, match="the limit is"):
        files.read_vector(tmp_path / "big.npz")


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "kept.npz"
    path.write_text("old")
    with pytest.raises(ValueError, match="allow_pickle"):
        archive.write_archive(path, "weights", 1, {}, {"bad": np.array([{}])})
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    archive.write_archive(tmp_path / "new.npz", "measurement", 99, {}, {})
    with pytest.raises(ValueError, match="upgrade vampjax"):
        files.load_measurement(tmp_path / "new.npz")


@pytest.mark.parametrize("kind", ["fijl", "hadamard"])
def test_measurements_of_format_1_rebuild_their_operator(tmp_path, kind):
    A, y, noise_var = files.load_measurement(FIXTURES / f"measurement-v1-{kind}.npz")
    assert_allclose(A(RAMP), y, atol=1e-3)
    files.save_measurement(tmp_path / "again.npz", A, y, noise_var)
    again = files.load_measurement(tmp_path / "again.npz")
    assert_array_equal(again.A(RAMP), A(RAMP))
    assert again.noise_var == noise_var == 0.25


def test_results_of_format_1_resume(tmp_path):
    path = tmp_path / "results.json"
    path.write_bytes((FIXTURES / "results-v1.json").read_bytes())
    results = Results(path)
    assert results.get("stored", pytest.fail) == {"nmse": [0.5, 0.25]}
    results.get("new", np.arange, 2)
    assert json.loads(path.read_text())["results"].keys() == {"stored", "new"}
