import json

import pytest

import acqlive
from acqlive import FileError, Knob, Role, Simulation
from acqlive.files.preferences import Profile, config_key, preferences_path, read_preferences, remember

SMALL = Simulation(pixels=(32, 32), depth_um=6)
PROFILE = Profile(roles={Role.LASER: Knob("Laser", "Power", "µW", 1, 30), Role.PINHOLE: None}, bit_depth=10)


def store(profile=PROFILE):
    remember(lambda preferences: preferences.profiles.update(sim=profile))


def test_a_microscope_opens_with_what_was_said_of_it():
    store()
    with acqlive.open_microscope(SMALL) as microscope:
        assert microscope.knobs.read("laser").highest == 30
        assert microscope.bit_depth == 10
        assert Role.PINHOLE not in microscope.knobs
        assert Role.GAIN in microscope.knobs


def test_a_role_whose_device_is_gone_is_dropped_with_a_warning():
    store(Profile(roles={Role.LASER: Knob("Old laser", "Power")}))
    with pytest.warns(UserWarning, match="Old laser"), acqlive.open_microscope(SMALL) as microscope:
        assert Role.LASER not in microscope.knobs


def test_one_file_has_one_profile_however_its_path_is_spelt(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert config_key("scope.cfg") == config_key(str(tmp_path / "a" / ".." / "scope.cfg")) != config_key("other.cfg")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_file_may_be_saved_by_notepad(encoding):
    store()
    preferences_path().write_text(preferences_path().read_text("utf-8"), encoding, newline="\r\n")
    assert read_preferences().profiles["sim"] == PROFILE


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "line 1"),
        ("[]", "Cannot read"),
        ('{"format_version": 2}', "version 2"),
        ('{"profiles": {"sim": {"focus_direction": 5}}}', "focus_direction"),
        ('{"profiles": {"sim": {"roles": {"laser": {"device": "L", "name": "P", "higest": 5}}}}}', "higest"),
        (
            '{"profiles": {"sim": {"roles": {"laser": {"device": "L", "name": "P", "lowest": 5, "highest": 1}}}}}',
            "limits",
        ),
    ],
)
def test_a_file_that_cannot_be_read_is_named_and_never_overwritten(home, content, cause):
    preferences_path().write_text(content)
    with pytest.raises(FileError, match=cause):
        read_preferences()
    store()
    assert [path.read_text() for path in home.glob("preferences-unread-*")] == [content]
    assert json.loads(preferences_path().read_bytes())["format_version"] == 1
