"""The scripts resume from stored results, but only from those of the same code and settings."""

import shutil

import pytest
from common import ROOT
from support import origin
from support.results import Results

OLD, NEW = {"nmse": [0.5, 0.25]}, {"nmse": [0.125]}


@pytest.mark.parametrize(
    ("version", "stored"), [(1, {"unknown": OLD}), (2, {"unknown": OLD, "0123456789abcdef": NEW})]
)
def test_results_of_another_origin_are_kept_but_not_reused(tmp_path, version, stored):
    path = tmp_path / "results.json"
    shutil.copy(ROOT / "tests" / "fixtures" / f"results-v{version}.json", path)
    assert Results(path, "changed").get("stored", lambda: 7) == 7
    for name, result in (stored | {"changed": 7}).items():
        assert Results(path, name).get("stored", pytest.fail) == result


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"version": 3}', "newer vampjax"), ("[]", "not a file of"), ("{", "not a file of")],
)
def test_an_unreadable_file_is_named(tmp_path, text, message):
    (tmp_path / "results.json").write_text(text)
    with pytest.raises(SystemExit, match=message):
        Results(tmp_path / "results.json")


def test_the_origin_follows_the_code_the_data_and_the_settings(tmp_path, monkeypatch):
    assert [folder.name for folder in origin._CODE] == ["vampjax", "scripts"]
    monkeypatch.setattr(origin, "_CODE", (tmp_path / "code",))

    def after_writing(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        return origin.origin(tmp_path)

    names = ("code/inner/solver.py", "code/weights.npz", "set11/man.png")
    seen = [after_writing(name, text) for name in names for text in "ab"]
    assert after_writing("code/__pycache__/solver.pyc", "a") == seen[-1]
    monkeypatch.setenv("XLA_FLAGS", "changed")
    assert len({*seen, origin.origin(tmp_path)}) == 7
