"""MATLAB, HDF5, BART and NumPy files, and the causes given when one cannot be read."""

import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal
from PIL import Image

from vampjax import files

A = np.arange(12.0).reshape(3, 4) / 8
KSPACE = np.arange(24).reshape(2, 3, 4) * (1 + 0.5j)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def matlab_object(name):
    """A compressed variable of class 17, as MATLAB stores a string or a table."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    parts = [element(6, struct.pack("<II", 17, 0))]
    parts += [element(1, text) for text in (name.encode(), b"MCOS", b"string")]
    data = zlib.compress(element(14, b"".join([*parts, element(14, b"")])))
    return struct.pack("<II", 15, len(data)) + data


def test_a_matlab_object_spoils_only_itself(folder):
    scipy.io.savemat("lab.mat", {"A": A, "t": [5, 6]}, do_compression=True)
    data = (folder / "lab.mat").read_bytes()
    objects = matlab_object("y") + matlab_object("operator_name")
    (folder / "lab.mat").write_bytes(data[:128] + objects + data[128:])
    assert_array_equal(files.read_matrix("lab.mat"), A)
    assert_array_equal(files.read_vector("lab.mat:t"), [5, 6])
    with pytest.raises(ValueError, match="y is a MATLAB object"):
        files.read_vector("lab.mat")


def save_classic_structs():
    runs = np.array([(A,), (2 * A,)], [("gain", "O")])
    scan = {"A": A, "raw": {"y": KSPACE, "mask": scipy.sparse.csc_array(A)}, "note": "text"}
    scipy.io.savemat("lab.mat", {"scan": scan, "runs": runs, "t": [5, 6]})


def save_hdf5_structs():
    def put(name, kind, data=None):
        node = file.create_group(name) if data is None else file.create_dataset(name, data=data.T)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File("lab.mat", "w", userblock_size=512) as file:
        for name in ("scan", "scan/raw", "runs"):
            put(name, "struct")
        put("t", "double", np.array([[5, 6]]))
        put("scan/A", "double", A)
        put("scan/note", "char", np.ones((1, 4), "u2"))
        put(
            "scan/raw/y", "double", np.rec.fromarrays([KSPACE.real, KSPACE.imag], names="real,imag")
        )
        mask, sparse = put("scan/raw/mask", "double"), scipy.sparse.csc_array(A)
        mask.update(data=sparse.data, ir=sparse.indices, jc=sparse.indptr)
        mask.attrs["MATLAB_sparse"] = 3
        gains = [[put(f"#refs#/{i}", "double", i * A).ref] for i in (1, 2)]
        file.create_dataset("runs/gain", data=gains, dtype=h5py.ref_dtype)


@pytest.mark.parametrize("save", [save_classic_structs, save_hdf5_structs])
def test_fields_of_matlab_structs(save):
    save()
    for source in ("lab.mat", "lab.mat:scan.A", "lab.mat:runs(1).gain"):
        assert_array_equal(files.read_matrix(source), A)
    assert_array_equal(files.read_matrix("lab.mat:runs(2).gain"), 2 * A)
    assert_array_equal(files.read_matrix("lab.mat:scan.raw.mask").toarray(), A)
    assert_array_equal(files.read_array("lab.mat"), KSPACE)
    with pytest.raises(ValueError, match=r"no array 'scan'.*scan\.A \(3, 4\)"):
        files.read_matrix("lab.mat:scan")
    with pytest.raises(ValueError, match=r"scan\.note is"):
        files.read_vector("lab.mat:scan.note")


def test_hdf5_datasets_keep_their_axes():
    with h5py.File("scan.h5", "w") as file:
        file["entry/A"], file["entry/t 12:00/kspace"] = A.astype(">f4"), KSPACE
        file["entry/title"], file["link"] = "text", h5py.SoftLink("/entry/A")
        file["packed"] = np.int16(8 * A - 8)
        file["packed"].attrs.update(scale_factor=0.125, add_offset=1.0)
        layout = h5py.VirtualLayout((3,), float)
        layout[:] = h5py.VirtualSource("gone.h5", "y", (3,))
        file.create_virtual_dataset("virtual", layout)
    for source in (
        "scan.h5",
        "scan.h5:/entry/A",
        "scan.h5:entry/A",
        "scan.h5:link",
        "scan.h5:packed",
    ):
        assert_array_equal(files.read_matrix(source), A)
    assert files.read_matrix("scan.h5").dtype.isnative
    assert_array_equal(files.read_array("scan.h5:/entry/t 12:00/kspace"), KSPACE)
    for name, cause in (
        ("entry", r"holds entry/A \(3, 4\)"),
        ("virtual", "gone.h5, which is missing"),
    ):
        with pytest.raises(ValueError, match=cause):
            files.read_array(f"scan.h5:{name}")


def test_bart_files_are_column_major(folder):
    (folder / "k.hdr").write_text("# Dimensions\n2 3 4 1 1 1 \n# Command\nphantom -x 4 k\n")
    values = [KSPACE[i, j, k] for k in range(4) for j in range(3) for i in range(2)]
    data = b"".join(struct.pack("<ff", value.real, value.imag) for value in values)
    (folder / "k.cfl").write_bytes(data)
    for source in ("k.cfl", "k.hdr", "k"):
        assert_array_equal(files.read_array(source), KSPACE)
    for other, cause in ((data[:-8], "truncated"), (2 * data, "belong together")):
        (folder / "k.cfl").write_bytes(other)
        with pytest.raises(ValueError, match=cause):
            files.read_array("k.cfl")
    (folder / "k.cfl").write_bytes(data)
    (folder / "k.hdr").rename("k.HDR")
    assert_array_equal(files.read_array("k.cfl"), KSPACE)
    (folder / "k.HDR").unlink()
    with pytest.raises(ValueError, match=r"needs k\.hdr"):
        files.read_array("k.cfl")


def test_a_pickled_entry_spoils_only_itself():
    np.savez("lab.npz", A=A, y={"counts": [1, 2]}, t=[5, 6])
    assert_array_equal(files.read_matrix("lab.npz"), A)
    with pytest.raises(ValueError, match="y is a Python object, which needs pickle"):
        files.read_vector("lab.npz")


def test_a_guess_between_variables_is_announced():
    scipy.io.savemat("lab.mat", {"b": [1, 2], "options": {"range": [0, 9]}})
    with pytest.warns(UserWarning, match="b is taken as y"):
        assert_array_equal(files.read_vector("lab.mat"), [1, 2])


def write_every_format(folder):
    np.save("a.npy", A)
    np.savez("a.npz", A=A)
    scipy.io.savemat("a.mat", {"A": A})
    with h5py.File("a.h5", "w") as file:
        file["A"] = A
    np.savetxt("a.csv", A)
    for name in ("a.png", "a.tif"):
        Image.fromarray(np.uint8(A)).save(name)
    return {path.suffix: path.read_bytes() for path in folder.iterdir()}


def reader(suffix):
    return files.read_image if suffix in (".png", ".tif") else files.read_matrix


def test_another_format_is_named_and_never_called_truncated(folder):
    contents = write_every_format(folder)
    readable = {(".png", ".tif"), (".tif", ".png"), (".h5", ".mat")}
    foreign = {"octave": b"# Created by Octave 8\n# name: A\n# type: scalar\n1\n"}
    foreign["noise"] = np.random.default_rng(0).bytes(999)
    names = {".npy": "NumPy", ".npz": "zip", ".mat": "MATLAB", ".h5": "HDF5", ".csv": "text"}
    names |= {".png": "PNG", ".tif": "TIFF", "octave": "Octave.*save -v7", "noise": "b."}
    for content, data in (contents | foreign).items():
        for suffix in contents:
            if content != suffix and (content, suffix) not in readable:
                (folder / f"b{suffix}").write_bytes(data)
                with pytest.raises(ValueError, match=names[content]) as refusal:
                    reader(suffix)(f"b{suffix}")
                assert "truncated" not in str(refusal.value)
        (folder / "b.npz").write_bytes(data)
        with pytest.raises(ValueError, match=r"not an \.npz|not a vampjax") as refusal:
            files.load_measurement("b.npz")
        assert "truncated" not in str(refusal.value)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".h5"])
def test_a_file_cut_anywhere_is_called_truncated(folder, suffix):
    data = write_every_format(folder)[suffix]
    for length in np.linspace(20, len(data) - 1, 15, dtype=int):
        (folder / f"b{suffix}").write_bytes(data[:length])
        with pytest.raises(ValueError, match="is truncated"):
            files.read_matrix(f"b{suffix}")


def test_running_out_of_memory_is_not_blamed_on_the_file(folder, monkeypatch):
    def exhaust(*arguments, **options):
        raise MemoryError

    write_every_format(folder)
    monkeypatch.setattr(np.lib.format, "read_array", exhaust)
    monkeypatch.setattr(scipy.io, "loadmat", exhaust)
    monkeypatch.setattr(Image.Image, "convert", exhaust)
    for suffix in (".npy", ".npz", ".mat", ".png"):
        with pytest.raises(MemoryError, match=f"not enough memory to read a{suffix}"):
            reader(suffix)(f"a{suffix}")
