"""Sessions that each release has written open whole, resume and track; also once a file of theirs is damaged."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import acqlive
from acqlive.results.tracks import follower
from acqlive.runs.watching import Watch, WatchOptions

FIXTURES = Path(__file__).parents[1] / "fixtures/format-1"
KEYS = {
    "acquired": [(0, None, 0), (0, None, 1), (0, None, 2)],
    "located": [(0, None, 0), (0, None, 1), (0, None, 2)],
    "watched": [(0, None, 0), (0, None, 1), (1, None, 0), (1, None, 1)],
}
DRIFTS_UM = {"acquired": [0, 0, 0], "located": [0, -0.28, -0.56], "watched": [0, -0.28, 0, -0.28]}


@pytest.fixture
def copy(tmp_path):
    def of(release, kind):
        shutil.copytree(FIXTURES / "files", tmp_path / "files")
        return Path(shutil.copytree(FIXTURES / release / kind, tmp_path / release / kind))

    return of


def keys(items):
    return [(each.position, each.channel, each.time_point) for each in items]


def ignore(_):
    pass


@pytest.mark.parametrize("kind", KEYS)
@pytest.mark.parametrize("release", ["20a9bc6", "836f83e"])
def test_it_opens_whole_resumes_and_tracks(copy, release, kind, scheduler):
    folder = copy(release, kind)
    session = acqlive.open_session(folder)
    assert session.warnings == ()
    assert keys(session.stacks) == keys(stack.result for stack in session.stacks) == KEYS[kind]
    for stack in session.stacks:
        assert len(stack.result.table) == stack.result.particles > 100
        assert stack.result.verdict == "No fault found."
        assert stack.open().read(stack.frame).shape[0] == 21
    assert acqlive.resume(folder, scheduler) == []
    session.stacks[-1].result.table_path.unlink()
    assert keys(acqlive.resume(folder, scheduler)) == KEYS[kind][-1:]
    assert keys(acqlive.open_session(folder).stacks) == KEYS[kind]
    tracks = acqlive.track(folder, warn=ignore)
    assert np.array(tracks.drift_um)[:, 2] == pytest.approx(DRIFTS_UM[kind], abs=0.02)
    assert kind != "located" or tracks.lag_s == [10, 20, 30]
    exported = acqlive.read_table(acqlive.export(folder)).drop_duplicates("frame")
    assert list(exported.get("position", ())) == ([0, 0, 1, 1] if kind == "watched" else [])
    assert (folder / "session.json").read_bytes() == (FIXTURES / release / kind / "session.json").read_bytes()


def test_a_watch_goes_on_in_an_older_session(copy, scheduler, tmp_path):
    folder = copy("836f83e", "watched")
    watched = tmp_path / "files/positions"
    shutil.copy(tmp_path / "files/gel_0s.ome.tif", watched)
    list(Watch(watched, acqlive.LocateSettings(2), folder, WatchOptions(settle_s=0.1, idle_s=0.1), scheduler).events())
    assert keys(acqlive.open_session(folder).stacks) == [*KEYS["watched"], (2, None, 0)]


@pytest.mark.parametrize("kept", [0.5, 0.97])
@pytest.mark.parametrize("at_a_lines_end", [True, False])
def test_resume_replaces_a_cut_table_whose_record_is_damaged(copy, scheduler, kept, at_a_lines_end):
    folder = copy("836f83e", "located")
    table = folder / "particles/0001.csv"
    content = table.read_bytes()
    cut = content[: content.rindex(b"\n", 0, int(kept * len(content))) + (1 if at_a_lines_end else 30)]
    table.write_bytes(cut)
    table.with_suffix(".json").write_text("{")
    told = []
    (result,) = acqlive.resume(folder, scheduler, told.append)
    assert len(result.table) == result.particles > cut.count(b"\n")
    (aside,) = folder.glob("particles/0001.csv.*")
    assert aside.read_bytes() == cut
    assert any(aside.name in text for text in told)
    assert acqlive.resume(folder, scheduler, pytest.fail) == []


@pytest.mark.parametrize("made_now", [True, False])
def test_without_its_session_json_a_located_session_names_only_its_real_files(copy, command, scheduler, made_now):
    folder = copy("836f83e", "located")
    files = [folder.parents[1] / f"files/gel_{time_s}s.ome.tif" for time_s in (0, 10, 30)]
    if made_now:
        shutil.rmtree(folder)
        assert command(f"locate {' '.join(map(str, files))} --diameter 2 --method centroid --out {folder}") == 0
    (folder / "session.json").write_text("")
    session = acqlive.open_session(folder)
    assert [stack.path.name for stack in session.stacks] == [file.name for file in files]
    told = []
    assert acqlive.resume(folder, scheduler, told.append) == []
    assert told == list(session.warnings)
    assert len(told) == 1
    assert "The list of its files is lost" in told[0]
    assert acqlive.track(folder, warn=ignore).lag_s == [10, 20, 30]
    (folder / "particles/0002.csv").unlink()
    (result,) = acqlive.resume(folder, scheduler, ignore)
    assert result.error is None if made_now else "voxel size of this stack is unknown" in result.error


@pytest.mark.parametrize("content", [b"", b"{", b"[]", b'{"given": 3}', None])
def test_the_advice_for_a_damaged_tracks_json_works_and_loses_nothing(copy, content):
    folder = copy("836f83e", "acquired")
    before = (folder / "tracks.csv").read_bytes()
    if content is None:
        (folder / "tracks.json").unlink()
    else:
        (folder / "tracks.json").write_bytes(content)
        told = []
        assert "particle" in pd.read_csv(acqlive.export(folder, warn=told.append))
        assert [text.remedy for text in told] == [acqlive.Remedy("track")]
    assert acqlive.track(folder, warn=ignore).msd_um2
    assert (folder / "tracks.csv.earlier").read_bytes() == before
    assert json.loads((folder / "tracks.json").read_text())["msd_um2"]
    acqlive.export(folder, overwrite=True, warn=pytest.fail)


def test_a_users_own_file_named_tracks_csv_is_left_alone(copy):
    folder = copy("836f83e", "located")
    (folder / "tracks.csv").write_text("mine")
    with pytest.raises(acqlive.FileError, match="exists already"):
        acqlive.track(folder)


def test_stacks_are_linked_again_only_if_something_has_changed(copy, monkeypatch, tmp_path):
    folder = copy("836f83e", "watched")
    links = []
    link = follower.link
    monkeypatch.setattr(follower, "link", lambda *pair: links.append(None) or link(*pair))
    first = acqlive.track(folder, warn=ignore)
    assert len(links) == 2
    written = (folder / "tracks.csv").stat().st_ino
    again = acqlive.track(folder, warn=ignore)
    assert (again, (folder / "tracks.csv").stat().st_ino) == (first, written)
    moved = shutil.copytree(folder, tmp_path / "moved")
    assert pd.read_csv(acqlive.export(moved))["particle"].equals(first.table["particle"])
    acqlive.report(folder)
    assert len(links) == 2
    table = folder / "particles/0001.csv"
    pd.read_csv(table)[::-1].to_csv(table, index=False)
    exported = pd.read_csv(acqlive.export(folder)).query("frame == 1")
    assert len(links) == 4
    assert not exported["particle"].reset_index(drop=True).equals(pd.Series(first.particles[1]))
    assert (
        acqlive.track(folder, warn=ignore).table.query("frame == 1")["particle"].tolist()
        == exported["particle"].tolist()
    )
    assert acqlive.track(folder, search_range=0.5, warn=ignore).search_range_um == 0.5
    (folder / "tracks.npz").write_bytes((folder / "tracks.npz").read_bytes()[:200])
    assert acqlive.track(folder, search_range=0.5, warn=ignore).search_range_um == 0.5
    assert len(links) == 8
