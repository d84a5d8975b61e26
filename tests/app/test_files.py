import numpy as np
import pandas as pd
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from ome_types import validate_xml

import acqlive
from acqlive import FileError
from acqlive.files.atomic import whole_file, write_whole
from acqlive.files.stack_key import StackKey
from acqlive.files.stack_reader import open_stack
from acqlive.files.stack_writer import write_stack
from acqlive.files.table_file import read_table, table_to_csv
from acqlive.files.voxel_scale import VoxelScale
from acqlive_analysis.table import particle_table
from acqlive_devices import ScannedStack, ScanPlan
from scenes import render

PIXELS = np.random.default_rng(0).integers(0, 4096, (2, 3, 6, 20, 24), np.uint16)  # TCZYX
STACK = PIXELS[0, 0]


def save(path, pixels=STACK, **options):
    tifffile.imwrite(path, pixels, photometric="minisblack", **options)
    return path


@pytest.mark.parametrize("planes", [3, 4, 6])
def test_a_saved_stack_is_valid_ome_and_reads_back(tmp_path, planes):
    times, path = np.linspace(9, 8, planes), tmp_path / "коллоид 1.ome.tif"
    fault = "the <camera> & its µ cable"
    stack = ScannedStack(STACK[:planes], times, np.arange(planes) * -0.2, 6, True, fault if planes < 6 else None)
    write_stack(path, stack, ScanPlan(0, -1, 0.2), VoxelScale(0.16, 0.16), 12)
    file = open_stack(path)
    assert np.array_equal(file.read(0), STACK[:planes])
    assert file.metadata.voxel_um == (0.2, 0.16, 0.16)
    assert file.metadata.bit_depth == 12
    assert file.times_s(0) == pytest.approx(times)
    assert file.metadata.notes["scan_order"] == "deep-to-shallow"
    assert file.warning is None if planes == 6 else f"{planes} of 6 planes. {fault}" in file.warning
    validate_xml(tifffile.tiffcomment(path))


@given(st.permutations("TCZ"), st.sampled_from([None, "zlib"]), st.integers(0, 1), st.integers(0, 2))
def test_any_order_of_axes_gives_the_same_stack(tmp_path_factory, order, compression, frame, channel):
    pixels = PIXELS.transpose(*map("TCZ".index, order), 3, 4)
    path = tmp_path_factory.mktemp("axes") / "a.ome.tif"
    file = open_stack(save(path, pixels, metadata={"axes": "".join(order) + "YX"}, compression=compression), channel)
    assert file.time_points == 2
    assert file.shape_zyx == (6, 20, 24)
    assert np.array_equal(file.read(frame), PIXELS[frame, channel])


@pytest.mark.parametrize(("unit", "scale"), [("µm", 1), ("nm", 1000), ("mm", 0.001)])
def test_ome_units_are_converted(tmp_path, unit, scale):
    sizes = {f"PhysicalSize{axis}": size * scale for axis, size in zip("ZYX", (0.3, 0.2, 0.1), strict=True)}
    path = save(tmp_path / "a.ome.tif", metadata={"axes": "ZYX"} | sizes | {f"{key}Unit": unit for key in sizes})
    assert open_stack(path).voxel_um() == pytest.approx([0.3, 0.2, 0.1])


@pytest.mark.parametrize(("unit", "scale"), [("micron", 1), ("\\u00B5m", 1), ("nm", 1000)])
def test_imagej_units_are_converted(tmp_path, unit, scale):
    metadata = {"axes": "ZYX", "unit": unit, "spacing": 0.3 * scale}
    path = save(tmp_path / "a.tif", imagej=True, metadata=metadata, resolution=(10 / scale, 5 / scale))
    assert open_stack(path).voxel_um() == pytest.approx([0.3, 0.2, 0.1])


@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"imagej": True, "metadata": {"axes": "ZYX"}}])
def test_a_missing_voxel_size_is_asked_for_and_never_taken_for_one(tmp_path, options):
    file = open_stack(save(tmp_path / "a.tif", **options))
    assert np.array_equal(file.read(0), STACK)
    assert np.isnan(file.times_s(0)).all()
    with pytest.raises(FileError, match=r"voxel=\(z, y, x\)"):
        file.voxel_um()


@pytest.mark.parametrize(
    ("pixels", "axes", "message"),
    [
        (STACK, "TYX", "no z axis"),
        (STACK, "CYX", "no z axis"),
        (STACK[0], "YX", "no z axis"),
        (PIXELS[0], "CZYX", "`channel=`. The choices are: 0, 1, 2"),
        (PIXELS[0], "QQYX", "not clear which of them is z"),
    ],
)
def test_channels_and_time_are_never_taken_for_z(tmp_path, pixels, axes, message):
    with pytest.raises(FileError, match=message):
        open_stack(save(tmp_path / "a.tif", pixels, metadata={"axes": axes}))


def test_a_series_has_to_be_chosen(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        for index in range(2):
            writer.write(PIXELS[0, index], metadata={"axes": "ZYX", "PhysicalSizeZ": index + 1.0})
    with pytest.raises(FileError, match="series="):
        open_stack(tmp_path / "a.ome.tif")
    second = open_stack(tmp_path / "a.ome.tif", series=1)
    assert np.array_equal(second.read(0), PIXELS[0, 1])
    assert second.metadata.voxel_um == (2, None, None)


@given(st.sampled_from(["ome", "imagej", "shaped", "pages", "zlib"]), st.floats(0, 0.99))
def test_a_truncated_file_is_refused_or_read_whole(tmp_path_factory, kind, kept):
    path = tmp_path_factory.mktemp("cut") / "a.tif"
    if kind == "pages":
        with tifffile.TiffWriter(path) as writer:
            for plane in STACK:
                writer.write(plane, metadata=None)
    else:
        options = {"ome": {"ome": True}, "imagej": {"imagej": True}, "zlib": {"compression": "zlib"}}.get(kind, {})
        save(path, metadata={"axes": "ZYX"}, **options)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    try:
        outcome = open_stack(path).read(0).tolist()
    except FileError as error:
        outcome = str(error)
    assert str(path) in outcome or outcome == STACK.tolist()


def test_a_file_appears_whole_or_not_at_all(tmp_path):
    def write_half():
        with whole_file(tmp_path / "a") as file:
            file.write(b"half")
            assert not (tmp_path / "a").exists()
            raise OSError(28, "No space left on device")

    with pytest.raises(FileError, match="No space left"):
        write_half()
    assert list(tmp_path.iterdir()) == []
    write_whole(tmp_path / "a", b"first")
    with pytest.raises(FileError, match="exists already"):
        write_whole(tmp_path / "a", b"second")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"first"]


@pytest.mark.thorough
def test_a_time_series_in_a_file_gives_what_its_arrays_give(tmp_path):
    stacks = np.array([render("dilute", seed=seed).stack for seed in (0, 1)])
    metadata = {"axes": "TZYX", "unit": "um", "spacing": 0.2, "finterval": 30}
    table = acqlive.locate(save(tmp_path / "a.tif", stacks, imagej=True, metadata=metadata, resolution=(6.25, 6.25)), 2)
    first = acqlive.analyse(stacks[0], diameter=2, voxel=(0.2, 0.16, 0.16))
    second = acqlive.analyse(stacks[1], 2, (0.2, 0.16, 0.16), start_from=first).table.assign(frame=1, t=30.0)
    pd.testing.assert_frame_equal(table[table["frame"] == 1].reset_index(drop=True), second)
    write_whole(tmp_path / "a.csv", table_to_csv(table))
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.csv"), table)


def test_an_array_needs_its_voxel_size():
    with pytest.raises(acqlive.AnalysisError, match="voxel="):
        acqlive.locate(STACK, diameter=2)


@given(st.integers(0, 10_000), st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=6))
def test_a_table_is_written_as_pandas_would_and_read_back_with_any_channels_name(tmp_path_factory, seed, name):
    table = StackKey(2, name.strip() or None, 5).in_table(random_table(np.random.default_rng(seed)))
    path = tmp_path_factory.mktemp("table") / "a.csv"
    path.write_bytes(table_to_csv(table))
    pd.testing.assert_frame_equal(read_table(path), table, rtol=1e-8, atol=0)
    numbers = table.drop(columns="channel")
    assert table_to_csv(numbers).decode() == numbers.to_csv(index=False, float_format="%.9g", lineterminator="\n")


@given(st.integers(0, 10_000))
@settings(max_examples=300)
def test_the_quick_reading_takes_or_refuses_an_edited_table_as_the_careful_one_does(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    content = table_to_csv(random_table(rng))
    for _ in range(rng.integers(3)):
        at = rng.integers(len(content))
        put = rng.choice(["", "", ",", ",", "\n", "\r\n", " ", ".", "NA", "x", "," * 26 + "\n"]).encode()
        content = content[:at] + put + content[at + rng.choice([0, 1, 12, len(content)]) :]
    path = tmp_path_factory.mktemp("edited") / "a.csv"
    path.write_bytes(content)

    def outcome():
        try:
            return read_table(path)
        except FileError as error:
            return str(error)

    quick = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("acqlive.files.table_file._as_written", lambda _: None)
        careful = outcome()
    if isinstance(careful, str):
        assert quick == careful
    else:
        pd.testing.assert_frame_equal(quick, careful, rtol=1e-14, atol=0)


def test_our_own_table_is_read_quickly(tmp_path, monkeypatch):
    monkeypatch.setattr("acqlive.files.table_file.cells_of", None)
    (tmp_path / "a.csv").write_bytes(table_to_csv(table := random_table(np.random.default_rng(1))))
    assert len(read_table(tmp_path / "a.csv")) == len(table) > 0


def random_table(rng):
    rows = rng.integers(6)
    columns = {"radius": np.where(rng.random(rows) < 0.3, np.nan, 10.0 ** rng.uniform(-12, 12, rows))}
    return particle_table(rng.normal(0, 9, (rows, 3)), columns, {"edge": rng.random(rows) < 0.5})
