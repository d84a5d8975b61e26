"""Folders of planes, as their makers name them. They are read rightly or refused, and never misread."""

import json
import zipfile

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from acqlive import FileError
from acqlive.files.file_info import file_info, in_words
from acqlive.files.formats.name_numbers import by_pattern
from acqlive.files.formats.plane_order import orders_of
from acqlive.files.stack_reader import open_stack

PIXELS = np.random.default_rng(0).integers(1, 256, (2, 2, 12, 6, 8), np.uint8)  # TCZYX
DYES = ("DAPI", "GFP")


def export(folder, name, times=2, channels=2, planes=12):
    for t, c, z in np.ndindex(times, channels, planes):
        (path := folder / f"{name(t, c, z)}.tif").parent.mkdir(exist_ok=True)
        tifffile.imwrite(path, PIXELS[t, c, z])
    return folder


MAKERS = {
    "Leica": lambda t, c, z: f"Experiment 3_Series007_t{t}_z{z:02d}_ch{c:02d}",
    "Zeiss": lambda t, c, z: f"phi0.58-Image Export-01_s1t{t + 1}z{z + 1:02d}c{c + 1}x0-512y0-512_ORG",
    "Olympus": lambda t, c, z: f"s_C{c + 1:03d}Z{z + 1:03d}T{t + 1:03d}",
    "Nikon": lambda t, c, z: f"glasst{t + 1}xy1z{z + 1:02d}c{c + 1}",
    "Micro-Manager 1.4": lambda t, c, z: f"Pos0/img_{t:09d}_{DYES[c]}_{z:03d}",
    "Micro-Manager 1.4, dyes with numbers": lambda t, c, z: f"img_{t:09d}_Cy{3 + 2 * c}_{z:03d}",
    "Micro-Manager 2": lambda t, c, z: f"img_channel{c:03d}_position000_time{t:09d}_z{z:03d}",
    "wavelengths and positions": lambda t, c, z: f"t{t}_{(488, 561)[c]}nm_{0.25 * z - 1:g}um",
    "a clock for each stack": lambda t, c, z: f"scan_{(141259, 141329)[t]}_ch{c}_z{z}",
    "a counter that goes on": lambda t, c, z: f"t{t}_ch{c}_{24 * t + 2 * z + c:04d}",
}


@pytest.mark.parametrize("maker", MAKERS)
def test_each_makers_names_give_time_channel_and_z(tmp_path, maker):
    file = open_stack(export(tmp_path, MAKERS[maker]), channel=1)
    assert np.array_equal([file.read(0), file.read(1)], PIXELS[:, 1])


@pytest.mark.parametrize(
    ("name", "step"),
    [
        (lambda z: f"z_{200 * z - 1800}nm", 0.2),
        (lambda z: f"z{0.5 * z - 2:+.1f}um", 0.5),
        (lambda z: f"z_{0.2 * z - 1:.1f}um".replace("-", "m").replace(".", "p"), 0.2),
        (lambda z: f"pos_{0.25 * z:g}".replace(".", ","), None),
        (lambda z: f"z{z}_{30 - 0.3 * z + 0.01 * (z % 3):.2f}um", 0.3),
        (lambda z: f"p{z}", None),
        (lambda z: f"series_{z}", None),
        (lambda z: f"img-{z + 1}", None),
        (lambda z: f"run1.{z + 1}", None),
        (lambda z: f"scan_{z:03d}_2026-12-20_14-{(57 + z // 2) // 60:02d}-{(57 + z // 2) % 60:02d}", None),
        (lambda z: f"{z}_{141258 + z // 3}", None),
    ],
)
def test_signed_and_decimal_positions_and_clocks(tmp_path, name, step):
    file = open_stack(export(tmp_path, lambda t, c, z: name(z), 1, 1))
    assert np.array_equal(file.read(0), PIXELS[0, 0])
    assert file.metadata.voxel_um[0] == pytest.approx(step, abs=0.003)


def test_the_clock_gives_the_times_and_info_tells_how_the_names_were_read(tmp_path):
    export(tmp_path, MAKERS["a clock for each stack"])
    tifffile.imwrite(tmp_path / "overview.tif", PIXELS[0, 0, 0])
    info = file_info(tmp_path)
    assert info["times_s"] == [0, 30]
    assert 'the number after "_z" (0 to 11) is z' in "\n".join(in_words(info))
    assert "overview.tif" in open_stack(tmp_path, 0).warnings[0]


def test_series_of_unequal_length(tmp_path):
    export(tmp_path, lambda t, c, z: f"Series001_z{z:02d}_ch{c:02d}", 1)
    export(tmp_path, lambda t, c, z: f"Series004_z{z:02d}_ch{c:02d}", 1, planes=7)
    assert [open_stack(tmp_path, 1, series).shape_zyx[0] for series in (0, 1)] == [12, 7]
    (tmp_path / "Series004_z06_ch01.tif").unlink()
    with pytest.raises(FileError, match=r"A plane is missing in .*: z6, ch1"):
        open_stack(tmp_path, 0, 1)


def test_two_readings_are_shown_and_either_can_be_chosen(tmp_path):
    export(tmp_path, lambda t, c, z: f"img_{t}_{z}", channels=1)
    with pytest.raises(FileError, match="`axes='tz'` for 2 time points and 12 planes; `axes='zt'` for 2 planes"):
        open_stack(tmp_path)
    assert np.array_equal(open_stack(tmp_path, axes="tz").read(1), PIXELS[1, 0])
    assert np.array_equal(open_stack(tmp_path, axes="zt").read(3), PIXELS[:, 0, 3])


def test_a_hyphen_that_may_be_a_minus_sign_is_asked_about(tmp_path):
    export(tmp_path, lambda t, c, z: f"z-{2400 - 200 * z}nm", 1, 1)
    with pytest.raises(FileError, match="`axes='-z'` for a minus sign"):
        open_stack(tmp_path)
    assert np.array_equal(open_stack(tmp_path, axes="-z").read(0), PIXELS[0, 0])


def test_each_channel_in_a_colour_of_its_own(tmp_path):
    for c, z in np.ndindex(2, 12):
        colours = np.rint(PIXELS[0, c, z, ..., None] * [(0, 1, 0), (1, 0.5, 0)][c]).astype(np.uint8)
        Image.fromarray(colours).save(tmp_path / f"Series001_z{z:02d}_ch{c:02d}.tif")
    assert np.array_equal([open_stack(tmp_path, channel).read(0) for channel in (0, 1)], PIXELS[0])
    Image.fromarray(np.moveaxis(PIXELS[0, 0, :3], 0, -1)).save(tmp_path / "Series001_z05_ch01.tif")
    with pytest.raises(FileError, match="several colours"):
        open_stack(tmp_path, 1).read(0)


def test_micro_managers_metadata_gives_the_voxel_and_the_times(tmp_path):
    name = MAKERS["Micro-Manager 2"]
    notes = {"Summary": {"z-step_um": -0.3, "PixelSize_um": 0.1, "BitDepth": 8}}
    for t, c, z in np.ndindex(2, 2, 12):
        notes[f"Metadata-{t}-{c}-{z}"] = {
            "FileName": f"Default/{name(t, c, z)}.tif",
            "ElapsedTime-ms": 5000 * t + 10 * z,
        }
    (export(tmp_path, name) / "metadata.txt").write_text(json.dumps(notes))
    file = open_stack(tmp_path, channel=1)
    assert file.voxel_um() == pytest.approx([0.3, 0.1, 0.1])
    assert file.times_s(1) == pytest.approx(5 + 0.01 * np.arange(12))


def test_zipped_planes_are_read_and_an_error_names_the_archive(tmp_path):
    files = sorted(export(tmp_path, lambda t, c, z: f"stack/IMG{z}", 1, 1).glob("stack/*"))
    for archive, members in (("whole.zip", files), ("gap.zip", files[:-2] + files[-1:])):
        with zipfile.ZipFile(tmp_path / archive, "w", zipfile.ZIP_DEFLATED) as zipped:
            zipped.writestr("__MACOSX/stack/._IMG0.tif", b"")
            for file in members:
                zipped.write(file, f"stack/{file.name}")
    assert np.array_equal(open_stack(tmp_path / "whole.zip").read(0), PIXELS[0, 0])
    with pytest.raises(FileError, match=r"gap\.zip.* the number 8 is missing"):
        open_stack(tmp_path / "gap.zip")


@st.composite
def exports(draw):
    """Each name with its (time, channel, z); and whether a plane has been taken away."""
    times, channels, planes = draw(st.integers(1, 3)), draw(st.integers(1, 2)), draw(st.integers(4, 25))
    first, width = draw(st.integers(0, 1)), draw(st.sampled_from([1, 3]))
    start, step = draw(st.integers(-30, 5)), draw(st.sampled_from([0.1, 0.2, 0.25, 1]))
    lengths = {"nm": lambda um: f"{1000 * um:.0f}nm", "%g": lambda um: f"{um:g}um", "%+f": lambda um: f"{um:+.2f}um"}
    style = draw(st.sampled_from([*lengths, "index", "index", "counter"]))
    glue = draw(st.sampled_from(["_", " ", "-", ""]))
    labels = draw(
        st.sampled_from([("t", "c", "z"), ("T", "ch", "Z"), ("time", "w", "slice"), ("t", "c", ""), ("",) * 3])
    )
    order = draw(st.permutations(range(3)))
    prefix = draw(st.sampled_from(["", "gel", "phi0.58", "2026-12-20", "test", "run 2"]))
    clock = draw(st.sampled_from(["", "{:02d}{:02d}{:02d}", "{:02d}-{:02d}-{:02d}"]))
    names = {}
    for count, (t, z, c) in enumerate(np.ndindex(times, planes, channels)):
        if style in lengths:
            depth = f"_{lengths[style](round((start + z) * step, 2))}"
        else:
            depth = f"{(count if style == 'counter' else z) + first:0{width}d}"
        fields = [label + text for label, text in zip(labels, (str(t + first), str(c + first), depth), strict=True)]
        second = 50_380 + count // 3
        words = [prefix, *(fields[place] for place in order if (times, channels, planes)[place] > 1)]
        stem = (glue or "_" * ("" in labels)).join(filter(None, words))
        names[f"{stem}_{clock.format(second // 3600, second // 60 % 60, second % 60)}".removesuffix("_")] = t, c, z
    inner = [name for name, (*_, z) in names.items() if 0 < z < planes - 1]
    if lost := draw(st.sampled_from([False, False, True])):
        del names[draw(st.sampled_from(inner))]
    return names, lost, all(labels)


@settings(max_examples=400)
@given(exports())
def test_no_names_are_silently_misread(drawn):
    places, lost, labelled = drawn
    stems = list(places)
    try:
        groups = by_pattern((stem, ".tif") for stem in stems).values()
        orders = [order for group in groups for order in orders_of([stems[index] for index in group], "here")]
    except FileError:
        orders = []
    as_stacks = [order for order in orders if sum(axis in "ZQ" for axis, _ in order.sizes) == 1]
    as_stacks = [order for order in as_stacks if not order.sign_in_doubt]
    for order in as_stacks:
        axes = [axis.replace("Q", "Z") for axis, _ in order.sizes]
        truth = np.array([places[order.names[at]] for at in sorted(order.names)])
        read = np.array(sorted(order.names))
        for column, axis in enumerate("TCZ"):
            if axis in axes:
                assert np.array_equal(truth[:, column], read[:, axes.index(axis)])
            else:  # it is the same throughout, as each of its values has become a series
                assert len(set(truth[:, column])) == 1
    if labelled and not lost:
        assert [len(order.names) for order in as_stacks] == [len(stems)]
