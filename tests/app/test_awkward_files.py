"""Ordinary files whose pixels, axes or format are not the plain ones; tables after a spreadsheet; and paths."""

import json
import shutil
import struct
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pandas as pd
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from pylibCZIrw import czi

import acqlive
from acqlive import FileError, LocateSettings
from acqlive.files.file_info import file_info
from acqlive.files.formats import zeiss_czi
from acqlive.files.stack_reader import each_set_once, open_stack
from acqlive.runs.watching import Watch, WatchOptions
from scenes import render

PIXELS = np.random.default_rng(0).integers(3, 200, (2, 2, 6, 10, 12), np.uint8)  # TCZYX
STACK = PIXELS[0, 0]
SESSION = Path(__file__).parent.parent / "fixtures/format-1/session"
LOCATE = "--diameter 2 --voxel 0.2 0.16 0.16 --method centroid"


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_min_is_white_is_inverted(tmp_path, dtype):
    tifffile.imwrite(tmp_path / "a.tif", ~STACK.astype(dtype), photometric="miniswhite")
    assert np.array_equal(open_stack(tmp_path / "a.tif").read(0), STACK)


def test_an_adaptive_palette_is_looked_up_for_each_page_and_one_for_display_is_not(tmp_path):
    first, *others = (Image.fromarray(plane).convert("RGB").quantize() for plane in STACK)
    first.save(tmp_path / "adaptive.tif", save_all=True, append_images=others)
    ramp = np.arange(256)
    glow = np.clip([3 * ramp, 3 * ramp - 255, 3 * ramp - 510], 0, 255)
    glow[:, 0], glow[:, -1] = (0, 255, 0), (0, 0, 255)  # the marks for clipped pixels
    palettes = {"glow": glow, "confetti": np.random.default_rng(0).integers(0, 256, (3, 256))}
    for name, palette in palettes.items():
        tifffile.imwrite(tmp_path / f"{name}.tif", STACK, photometric="palette", colormap=257 * palette.astype("u2"))
    for name in ("adaptive", "glow"):
        assert np.array_equal(open_stack(tmp_path / f"{name}.tif").read(0), STACK)
    with pytest.raises(FileError, match="not a scale of brightness"):
        open_stack(tmp_path / "confetti.tif").read(0)


def test_pages_that_were_written_one_by_one_are_z(tmp_path):
    for plane in STACK:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
    assert np.array_equal(open_stack(tmp_path / "a.tif").read(0), STACK)


def test_an_only_axis_that_is_called_time_can_be_named_z_and_keeps_its_times_and_inches(tmp_path):
    metadata = {"axes": "TYX", "unit": "inch", "spacing": 0.3 / 25400, "finterval": 0.5}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, metadata=metadata, resolution=(254_000, 127_000))
    with pytest.raises(FileError, match=r"T is time.*`axes='z'` for 6 planes"):
        open_stack(tmp_path / "a.tif")
    file = open_stack(tmp_path / "a.tif", axes="ZYX")
    assert np.array_equal(file.read(0), STACK)
    assert file.voxel_um() == pytest.approx([0.3, 0.2, 0.1])
    assert file.times_s(0) == pytest.approx(0.5 * np.arange(6))


@given(st.permutations("tcz"), st.sampled_from("tcz"), st.booleans(), st.sampled_from([(24,), (4, 6), (2, 3, 4)]))
def test_named_axes_deal_out_the_planes_in_any_order(tmp_path_factory, order, uncounted, backwards, stored):
    path = tmp_path_factory.mktemp("axes") / "a.npy"
    pixels = PIXELS[:, :, ::-1] if backwards else PIXELS
    np.save(path, pixels.transpose(*map("tcz".index, order), 3, 4).reshape(*stored, 10, 12))
    counts = {"t": 2, "c": 2, "z": 6, uncounted: ""}
    axes = "".join(f"{'-' * (backwards and axis == 'z')}{axis}{counts[axis]}" for axis in order)
    file = open_stack(path, channel=1, axes=axes)
    assert np.array_equal(file.read(1), PIXELS[1, 1])
    assert np.array_equal(file.read(0, np.s_[2:5, 1:4, 3:]), PIXELS[0, 1, 2:5, 1:4, 3:])
    assert np.array_equal(file.read_plane(1, 4), PIXELS[1, 1, 4])


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ("zc", "how the 6 planes"),
        ("zc4", "cannot be divided"),
        ("z5", "cannot be divided"),
        ("t", "one z"),
        ("zq", "one z"),
    ],
)
def test_axes_that_do_not_fit_are_refused(tmp_path, axes, message):
    np.save(tmp_path / "a.npy", STACK)
    with pytest.raises(FileError, match=message):
        open_stack(tmp_path / "a.npy", axes=axes)


def test_a_session_remembers_the_axes_and_its_report_keeps_long_names_apart(command, tmp_path):
    stack = render("dilute", (36, 80, 80)).stack
    names = [f"2026-12-20 pmma glass phi0.58 run{number}.tif".replace(" ", "_") for number in (1, 2)]
    for name in names:
        tifffile.imwrite(tmp_path / name, np.stack([0 * stack, stack], axis=1).reshape(-1, 80, 80))
    assert command(f"locate {' '.join(names)} {LOCATE} --axes zc2 --channel 1 --out phi0.58") == 0
    assert np.array_equal(acqlive.open_session(tmp_path / "phi0.58").stacks[1].open().read(0), stack)
    page = acqlive.report(tmp_path / "phi0.58").read_text("utf-8")
    assert all(f"<th>{name}</th>" in page for name in names)


def write_one_ome_in_many_files(folder, stack, companion=False):
    names = [f"{'abcdefghijklmnopqrstuvwxyz'[plane % 26]}{plane // 26}.ome.tif" for plane in range(len(stack))][::-1]
    data = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{name}">urn:uuid:{z}</UUID></TiffData>'
        for z, name in enumerate(names)
    )
    sizes = " ".join(f'Size{axis}="{size}"' for axis, size in zip("TCZYX", (1, 1, *stack.shape), strict=True))
    image = f'<Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="{stack.dtype}" {sizes}>'
    image += f'<Channel SamplesPerPixel="1"/>{data}</Pixels></Image>'
    ome = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
    ome += 'UUID="urn:uuid:{}">{}</OME>'
    if companion:
        (folder / "s.companion.ome").write_text(ome.format("all", image))
        image = '<BinaryOnly MetadataFile="s.companion.ome" UUID="urn:uuid:all"/>'
    for z, name in enumerate(names):
        tifffile.imwrite(folder / name, stack[z], description=ome.format(z, image), metadata=None)
    return [folder / name for name in names]


@pytest.mark.parametrize("companion", [False, True])
def test_an_ome_tiff_in_many_files_is_one_stack_however_it_is_named(tmp_path, tmp_path_factory, companion):
    files = write_one_ome_in_many_files(tmp_path, STACK, companion)
    for path in (tmp_path, files[3], *tmp_path.glob("*.companion.ome")):
        assert np.array_equal(open_stack(path).read(0), STACK)
    assert len(each_set_once([open_stack(file) for file in files])) == 1
    elsewhere = tmp_path_factory.mktemp("archives")
    archives = [shutil.make_archive(elsewhere / name, "zip", tmp_path) for name in ("monday", "tuesday")]
    assert len(each_set_once([open_stack(archive) for archive in archives])) == 2


@pytest.mark.thorough
def test_watch_takes_such_a_set_once_and_says_once_what_it_skips(scheduler, tmp_path):
    write_one_ome_in_many_files(tmp_path, render("dilute", (36, 80, 80)).stack)
    for number in range(3):
        (tmp_path / f"{number}.oir").touch()
        (tmp_path / f"notes {number}.txt").touch()
        tifffile.imwrite(tmp_path / f"snap {number}.tif", STACK[0])
    options = WatchOptions((0.2, 0.16, 0.16), settle_s=0.01, idle_s=0)
    events = list(Watch(tmp_path, LocateSettings(2, "centroid"), None, options, scheduler).events())
    texts = [event.text for event in events if isinstance(event, acqlive.Notice)]
    assert [event.result.error for event in events if getattr(event, "result", None)] == [None]
    assert len(texts) == 3
    for words in ("an Olympus OIR file", "every other .txt file", "only single planes"):
        assert sum(words in text for text in texts) == 1


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(tmp_path, version):
    axes = [
        {"name": "t", "unit": "millisecond"},
        {"name": "c"},
        *({"name": name, "unit": "nanometer"} for name in "zyx"),
    ]
    levels = [{"path": "full", "coordinateTransformations": [{"type": "scale", "scale": [1500, 1, 300, 200, 100]}]}]
    attributes = {"multiscales": [{"axes": axes, "datasets": levels}]}
    root = zarr.open_group(str(tmp_path / "a.ome.zarr"), mode="w", zarr_format=version)
    image = root.create_group("0", attributes={"ome": attributes} if version == 3 else attributes)
    image.create_array("full", shape=(2, 1, 6, 10, 12), dtype="u1", chunks=(1, 1, 4, 8, 8))[:] = PIXELS[:, :1]
    shutil.make_archive(tmp_path / "a", "zip", tmp_path / "a.ome.zarr")
    for name in ("a.ome.zarr", "a.zip"):
        file = open_stack(tmp_path / name)
        assert np.array_equal(file.read(1, np.s_[1:5, :, 2:]), PIXELS[1, 0, 1:5, :, 2:])
        assert file.voxel_um() == pytest.approx([0.3, 0.2, 0.1])
        assert file.times_s(1) == pytest.approx(1.5)


def test_imaris_without_its_padding(tmp_path):
    def note(group, **texts):
        for name, text in texts.items():
            group.attrs[name] = np.frombuffer(str(text).encode(), "S1")

    with h5py.File(tmp_path / "a.ims", "w") as file:
        for t, c in np.ndindex(2, 2):
            channel = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}")
            channel.create_dataset("Data", data=np.pad(PIXELS[t, c], ((0, 2), (0, 6), (0, 4))), **hdf5plugin.LZ4())
            note(channel, ImageSizeZ=6, ImageSizeY=10, ImageSizeX=12)
        ends = {"ExtMin0": 5, "ExtMax0": 6.2, "ExtMin1": -1, "ExtMax1": 1, "ExtMin2": 0, "ExtMax2": 1.8}
        note(file.create_group("DataSetInfo/Image"), Unit="µm", **ends)
        note(file.create_group("DataSetInfo/Channel 1"), Name="shell")
        clock = {"TimePoint1": "2026-12-19 23:59:58.000", "TimePoint2": "2026-12-20 00:00:05.250"}
        note(file.create_group("DataSetInfo/TimeInfo"), **clock)
    file = open_stack(tmp_path / "a.ims", channel=1)
    assert np.array_equal(file.read(1), PIXELS[1, 1])
    assert np.array_equal(file.read(0, np.s_[1:, 2:99, :5]), PIXELS[0, 1, 1:, 2:, :5])
    assert np.array_equal(file.read_plane(0, 5), PIXELS[0, 1, 5])
    assert file.voxel_um() == pytest.approx([0.3, 0.2, 0.1])
    assert file.times_s(1) == pytest.approx(7.25)
    assert file.part.channels == ["", "shell"]


def test_ndtiff_has_its_z_step_and_times_in_each_planes_notes(tmp_path):
    summary = json.dumps({"PixelSize_um": 0.1}).encode()
    head = struct.pack("<IIIII", 483729, 3, 2, 2355492, len(summary)) + summary
    content = bytearray(b"II*\0" + struct.pack("<I", 8 + len(head)) + head)
    index = b""
    for number, (t, z, c) in enumerate(np.ndindex(2, 6, 2), 1):
        notes = json.dumps({"ZPosition_um_Intended": 5 + 0.4 * z, "ElapsedTime-ms": 900 * t + 20 * z + c}).encode()
        start = len(content) + 2 + 8 * 12 + 4
        tags = {256: 12, 257: 10, 258: 8, 262: 1, 273: start, 278: 10, 279: 120}
        content += struct.pack("<H", 8) + b"".join(
            struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items()
        )
        content += struct.pack("<HHIII", 51123, 2, len(notes), start + 120, (start + 120 + len(notes)) * (number < 24))
        content += PIXELS[t, c, z].tobytes() + notes
        for text in (json.dumps({"time": t, "z": z - 3, "channel": ("core", "shell")[c]}), "a_NDTiffStack.tif"):
            index += struct.pack("<I", len(text)) + text.encode()
        index += struct.pack("<IiiiiIii", start, 12, 10, 0, 0, start + 120, len(notes), 0)
    (tmp_path / "a_NDTiffStack.tif").write_bytes(content)
    (tmp_path / "NDTiff.index").write_bytes(index)
    file = open_stack(tmp_path, channel=1)
    assert np.array_equal(file.read(1), PIXELS[1, 1])
    assert file.voxel_um() == pytest.approx([0.4, 0.1, 0.1])
    assert file.times_s(1) == pytest.approx(0.901 + 0.02 * np.arange(6))
    assert file.part.channels == ["core", "shell"]


def write_czi(path, planes):
    with czi.create_czi(str(path)) as file:
        for t, c, z in planes:
            file.write(PIXELS[t, c, z, ..., None], plane={"T": t, "C": c, "Z": z})
        file.write_metadata()
    return path


def test_czi_times_from_its_metadata_or_from_an_attachment(tmp_path, monkeypatch):
    path = write_czi(tmp_path / "a.czi", np.ndindex(2, 1, 6))
    assert file_info(path)["times_s"] is None
    content = bytearray(path.read_bytes())
    entry = struct.pack("<2s10xq20x8s80s", b"A1", len(content), b"CZTIMS", b"TimeStamps")
    stamps = struct.pack("<iidd", 24, 2, 7000.5, 7012.75)
    content += struct.pack("<16sqqi12x128s112x", b"ZISRAWATTACH", 288, 280, 24, entry) + stamps.ljust(32)
    struct.pack_into("<q", content, 32 + 72, len(content))
    path.write_bytes(content + struct.pack("<16sqqi252x", b"ZISRAWATTDIR", 384, 384, 1) + entry)
    assert file_info(path)["times_s"] == [0, 12.25]

    parse = zeiss_czi.ElementTree.fromstring
    listed = "<Dimensions><T><Positions><List><Offsets>0 90.5</Offsets></List></Positions></T></Dimensions></Metadata>"
    monkeypatch.setattr(zeiss_czi.ElementTree, "fromstring", lambda xml: parse(xml.replace("</Metadata>", listed)))
    assert open_stack(shutil.copy(path, tmp_path / "b.czi")).times_s(1) == pytest.approx(90.5)


def test_a_czi_with_a_channel_of_one_plane_is_whole(tmp_path):
    path = write_czi(tmp_path / "a.czi", [*np.ndindex(1, 1, 6), (0, 1, 0)])
    assert np.array_equal(open_stack(path, channel=0).read(0), STACK)
    with pytest.raises(FileError, match="not taken at every plane"):
        open_stack(path, channel=1).read(0)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("a.oir", "Olympus OIR file.*bfconvert"),
        ("a.npz", "NumPy archive.*numpy.save"),
        ("a.tar.gz", "Unpack it"),
        ("a.ims", "version 5.5"),
        ("a.xyz", "not in a format that acqlive reads"),
    ],
)
def test_a_format_that_is_not_read_is_named_and_not_called_damaged(tmp_path, name, words):
    (tmp_path / name).write_bytes(bytes(range(200)))
    with pytest.raises(FileError, match=words) as raised:
        open_stack(tmp_path / name)
    assert "damaged" not in str(raised.value).replace(str(tmp_path), "")


def test_a_files_first_bytes_count_for_more_than_its_name(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK)
    for name in ("a.nd2", "phi0.58"):
        assert np.array_equal(open_stack(shutil.copy(tmp_path / "a.tif", tmp_path / name)).read(0), STACK)


@pytest.fixture
def session(tmp_path):
    return Path(shutil.copytree(SESSION, tmp_path / "run"))


@given(
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (",", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Kolloide, 2 µm\n\n", "sep=;\n"]),
    st.randoms(),
)
def test_a_table_survives_a_spreadsheet(tmp_path_factory, marks, encoding, newline, title, random):
    table = acqlive.read_table(SESSION / "particles/0000.csv").head(8)
    edited = table.assign(Bemerkung="groß; 2,5 µm")
    edited = edited[random.sample(list(edited), edited.shape[1])].rename(columns={"x": " X", "flags": "Flags"})
    text = title + edited.to_csv(sep=marks[0], decimal=marks[1], index=random.random() < 0.5) + marks[0] * 9 + "\n"
    (path := tmp_path_factory.mktemp("table") / "a.csv").write_text(text, encoding, newline=newline)
    pd.testing.assert_frame_equal(acqlive.read_table(path), table.assign(Bemerkung="groß; 2,5 µm"))


def test_export_goes_by_the_columns_names(command, session, capsys):
    before = acqlive.read_table(acqlive.export(session, out=session / "before.csv", warn=lambda _: None))
    second = pd.read_csv(session / "particles/0001.csv")
    second.drop(columns=["t", "cov_xy"]).iloc[:, ::-1].assign(mine=1).to_csv(
        session / "particles/0001.csv", index=False
    )
    assert command("export run --format csv --format xyz --format parquet --out v1.2") == 0
    warnings = capsys.readouterr().err
    assert "has no column for t, cov_xy" in warnings
    assert "has extra columns, which are left out: mine" in warnings
    before.loc[before["frame"] == 1, ["t", "cov_xy"]] = np.nan
    pd.testing.assert_frame_equal(acqlive.read_table(session.parent / "v1.2/particles.csv"), before)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda table: table.drop(columns="x"), "no column x"),
        (lambda table: table.assign(y="01.Feb"), "y is &#39;01.Feb&#39;"),
        (lambda table: table.assign(z=(1e6 * table["z"]).round()), "the decimal points were lost"),
    ],
)
def test_a_table_that_cannot_be_used_is_named_and_the_exit_code_says_so(
    command, monkeypatch, session, capsys, spoil, words
):
    for picture in ("draw_slices", "draw_reconstruction", "draw_chart"):
        monkeypatch.setattr(f"acqlive.results.drawing.{picture}", lambda _: "")
    path = session / "particles/0000.csv"
    spoil(pd.read_csv(path)).to_csv(path, index=False)
    assert (command("export run"), command("report run")) == (1, 1)
    assert capsys.readouterr().err.count(str(path)) == 2
    assert set(acqlive.read_table(session / "export/particles.csv")["frame"]) == {1}
    assert words in (session / "report.html").read_text("utf-8")
    path.with_name("0001.csv").write_text("")
    with pytest.raises(FileError, match="No table"):
        acqlive.export(session, "xyz", warn=lambda _: None)
    assert not (session / "export/particles.xyz").exists()


def test_a_tilde_is_the_home_folder_and_a_files_name_makes_no_folder(command, monkeypatch, tmp_path, capsys):
    (own := tmp_path / "me").mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(own))
    tifffile.imwrite(own / "a.tif", render("dilute", (36, 80, 80)).stack)
    assert command("info ~/a.tif") == command(f"locate ~/a.tif {LOCATE} --out ~/t.csv") == 0
    assert len(acqlive.read_table("~/t.csv")) > 0
    for name in ("t.xlsx", "t.parquet"):
        assert command(f"locate ~/a.tif {LOCATE} --out ~/{name}") == 1
        assert "is the name of a file" in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.tif", "me", "t.csv"]
