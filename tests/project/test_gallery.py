"""The gallery has every bundled case, and `make gallery` renews an entry from a run."""

import re
import shutil

import gallery
from gallery_pictures import VIEWS
from PIL import Image, ImageStat
from support import load_case

from thermoflow.starters.bundled import bundled_cases


def test_each_bundled_case_has_its_picture_its_question_and_its_time():
    entries = gallery.entries(gallery.PAGE.read_text())
    cases = {path.stem: path for path in bundled_cases().values()}
    pictures = {path.stem for path in (gallery.PAGE.parent / "gallery").iterdir()}
    assert entries.keys() == cases.keys() == pictures >= VIEWS.keys()
    for name, entry in entries.items():
        assert (gallery.ROOT / entry["case"]).samefile(cases[name])
        assert "?" in entry[0] and re.fullmatch(r"[1-9]\d* (s|min)", entry["time"])
        assert entry["command"] == "simulate" or load_case(cases[name]).case.controls


def test_an_entry_is_renewed_from_its_run_which_is_not_repeated(tmp_path, monkeypatch):
    page = tmp_path / "gallery.md"
    shutil.copy(gallery.PAGE, page)
    monkeypatch.setattr(gallery, "PAGE", page)
    monkeypatch.setattr(gallery, "RUNS", tmp_path / "runs")
    assert gallery.main(["sod"]) == 0
    assert min(ImageStat.Stat(Image.open(tmp_path / "gallery" / "sod.webp")).stddev) > 10
    (tmp_path / "runs" / "sod.seconds").write_text("1260\n")
    assert gallery.main(["sod"]) == 0
    assert gallery.entries(page.read_text())["sod"]["time"] == "20 min"
    assert gallery.main(["sud"]) == 2
