"""A second job ends while the first is fitting, on one output."""

import pytest
from results import assert_same_store, files

import dlsddr
from dlsddr.errors import InputError
from dlsddr.jobs.fitting import ResumableFit

FIRST, SECOND = (dlsddr.datasets.three_blobs(n, random_state=0)[0] for n in (600, 900))


def overtake(monkeypatch, out, error=None):
    fit = ResumableFit.run

    def run(*arguments):
        labels = fit(*arguments)
        monkeypatch.setattr(ResumableFit, "run", fit)
        dlsddr.cluster(SECOND, out)
        if error:
            raise error
        return labels

    monkeypatch.setattr(ResumableFit, "run", run)


@pytest.mark.parametrize(("error", "words"), [(None, "another job"), (InputError("bad"), "bad")])
def test_its_result_stays_whether_the_first_fails_or_not(error, words, tmp_path, monkeypatch):
    dlsddr.cluster(SECOND, tmp_path / "alone")
    overtake(monkeypatch, tmp_path / "out", error)
    with pytest.raises(InputError, match=words):
        dlsddr.cluster(FIRST, tmp_path / "out")
    assert_same_store(files(tmp_path / "out"), files(tmp_path / "alone"))


def test_overwrite_replaces_it(tmp_path, monkeypatch):
    overtake(monkeypatch, tmp_path / "out")
    assert len(dlsddr.cluster(FIRST, tmp_path / "out", overwrite=True)["label"]) == len(FIRST)
