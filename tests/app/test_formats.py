"""The kinds of file that other software writes."""

# ruff: noqa: E501  (their XML is clearest in one line)

import json
import os
import pickle
import struct
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from itertools import count
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import tifffile
import zarr
from PIL import Image
from pylibCZIrw import czi

from acqlive import FileError
from acqlive.files.file_info import file_info
from acqlive.files.formats import parsed
from acqlive.files.formats.units import length_um, seconds
from acqlive.files.parts import list_parts
from acqlive.files.stack_reader import open_stack

PIXELS = np.random.default_rng(0).integers(0, 256, (2, 2, 12, 20, 24), np.uint8)  # TCZYX
STACK = PIXELS[0, 0]
SMALL = PIXELS[:, :, :5, :6, :8].swapaxes(1, 2).copy()  # TZCYX


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "образец 1 µm").mkdir()
    return folder


@pytest.mark.parametrize(
    "unit", ["µm", "μm", "um", "UM", " microns", "Micrometre", "micro meters", "\\u00B5m", "Âµm", "\ufffdm", "µ"]
)
def test_a_micrometre_however_it_is_spelt(unit):
    assert length_um("-0,2", unit) == pytest.approx(0.2)


def test_other_units_and_those_that_are_none():
    assert [length_um(200, unit) for unit in ("nm", "Nanometers", "Å")] == pytest.approx([0.2, 0.2, 0.02])
    assert [length_um(1, unit) for unit in ("pixel", "", None, "dpi", "ms", "reference frame")] == [None] * 6
    assert [length_um(1e-5, unit) for unit in ("inch", "inches", "in")] == pytest.approx([0.254] * 3)
    assert [length_um(value, "m") for value in (1e-19, 0, None, "nan")] == [None] * 4
    assert [seconds(2, unit) for unit in ("ms", "msec", "seconds", "min")] == pytest.approx([0.002, 0.002, 2, 120])


def test_a_negative_step_and_one_that_only_the_planes_state(folder):
    tifffile.imwrite(folder / "a.tif", STACK, imagej=True, metadata={"axes": "ZYX", "unit": "nm", "spacing": -300})
    heights = {"PositionZ": list(range(0, -3000, -250)), "PositionZUnit": ["nm"] * 12}
    tifffile.imwrite(folder / "b.ome.tif", STACK, metadata={"axes": "ZYX", "Plane": heights})
    assert [open_stack(folder / name).metadata.voxel_um[0] for name in ("a.tif", "b.ome.tif")] == pytest.approx(
        [0.3, 0.25]
    )


@pytest.mark.parametrize(
    ("resolution", "unit", "pitch"), [(50_000, "CENTIMETER", 0.2), (300, "INCH", None), (5, "NONE", None)]
)
def test_a_plain_tiffs_resolution_counts_only_if_it_is_a_microscopes(folder, resolution, unit, pitch):
    tifffile.imwrite(folder / "a.tif", STACK, metadata=None, resolution=(resolution,) * 2, resolutionunit=unit)
    assert open_stack(folder / "a.tif").metadata.voxel_um == pytest.approx((None, pitch, pitch))


@pytest.mark.parametrize("dtype", ["i1", ">i2", ">u2", "f4", "f8"])
@pytest.mark.parametrize("suffix", [".npy", ".tif"])
def test_signed_and_float_pixels_keep_their_values(folder, dtype, suffix):
    stack = (STACK.astype(int) - 128 * ("u" not in dtype)).astype(dtype)
    (np.save if suffix == ".npy" else tifffile.imwrite)(folder / f"a{suffix}", stack)
    read = open_stack(folder / f"a{suffix}").read(0)
    assert np.array_equal(read, stack)
    assert read.dtype.isnative


def test_an_array_with_two_unnamed_axes_or_with_objects_is_refused(folder):
    np.save(folder / "a.npy", PIXELS[0])
    np.save(folder / "b.npy", np.array([{}]))
    for name, message in (
        ("a.npy", "not clear which of them is z"),
        ("b.npy", "damaged or not in the format that its name"),
    ):
        with pytest.raises(FileError, match=message):
            open_stack(folder / name)


@pytest.mark.parametrize("planar", [False, True])
def test_grey_saved_as_rgb_is_one_channel_and_colour_is_three(folder, planar):
    def save(colours):
        pixels = np.stack(colours, 1 if planar else -1)
        tifffile.imwrite(
            folder / "a.tif", pixels, photometric="rgb", planarconfig="separate" if planar else "contig", metadata=None
        )
        return folder / "a.tif"

    assert np.array_equal(open_stack(save([STACK] * 3)).read(0), STACK)
    with pytest.raises(FileError, match=r"0 \(red\), 1 \(green\)"):
        open_stack(save([0 * STACK, STACK, 0 * STACK]))
    assert np.array_equal(open_stack(folder / "a.tif", channel=1).read(0), STACK)
    with pytest.raises(FileError, match="coloured in others"):
        open_stack(save([STACK, STACK, np.concatenate([0 * STACK[:1], STACK[1:]])])).read(0)


@pytest.mark.parametrize("suffix", [".tif", ".PNG"])
def test_numbered_planes_go_by_their_numbers_and_a_gap_is_not_closed(folder, suffix):
    for number, plane in enumerate(STACK, 1):
        Image.fromarray(plane).save(folder / f"2026 run3 {number}{suffix}")
    Image.fromarray(STACK[0, :9]).save(folder / "overview.png")
    (folder / f"._2026 run3 1{suffix}").write_bytes(b"from macOS")
    assert np.array_equal(open_stack(folder).read(0), STACK)
    Image.fromarray(STACK[0, :9]).save(folder / f"2026 run3 7{suffix}")
    with pytest.raises(FileError, match="unlike the first plane"):
        open_stack(folder).read(0)
    (folder / f"2026 run3 7{suffix}").unlink()
    with pytest.raises(FileError, match="the number 7 is missing"):
        open_stack(folder)


def test_planes_named_by_time_depth_and_channel_are_sorted_by_them(folder, tmp_path):
    for t, c, z in np.ndindex(PIXELS.shape[:3]):
        tifffile.imwrite(folder / f"Series002_t{t}_z{z}_ch0{c}.tif", PIXELS[t, c, z])
    assert np.array_equal(open_stack(folder, channel=1).read(1), PIXELS[1, 1])
    for t in range(3):
        tifffile.imwrite(tmp_path / f"movie_t{t}.tif", STACK[t])
    with pytest.raises(FileError, match="no z axis"):
        open_stack(tmp_path)


def test_a_series_that_goes_on_in_another_ome_file_is_read_whole(folder):
    files = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="12"><UUID FileName="t{t}.ome.tif">urn:uuid:{t}</UUID></TiffData>'
        for t in (0, 1)
    )
    sizes = 'DimensionOrder="XYZCT" Type="uint8" SizeX="24" SizeY="20" SizeZ="12" SizeC="1" SizeT="2"'
    for t in (0, 1):
        xml = f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{t}"><Image ID="Image:0"><Pixels {sizes}><Channel SamplesPerPixel="1"/>{files}</Pixels></Image></OME>'
        tifffile.imwrite(folder / f"t{t}.ome.tif", PIXELS[t, 0], description=xml, metadata=None)
    assert np.array_equal(open_stack(folder / "t0.ome.tif").read(1), PIXELS[1, 0])
    (folder / "t1.ome.tif").unlink()
    with pytest.raises(FileError, match="truncated"):
        open_stack(folder / "t0.ome.tif")


def test_czi_scenes_times_and_channels(folder):
    def write(path, planes):
        with czi.create_czi(str(path)) as file:
            for scene, (t, c, z) in planes:
                file.write(
                    PIXELS[t, c, z, ..., None] // (1 + scene), (100 * scene, 0), {"T": t, "C": c, "Z": z}, scene=scene
                )
            file.write_metadata(channel_names={0: "core", 1: "shell"}, scale_x=1e-7, scale_y=2e-7, scale_z=3e-7)
        return path

    planes = [(scene, where) for scene in (0, 1) for where in np.ndindex(PIXELS.shape[:3])]
    file = open_stack(write(folder / "a.czi", planes), channel=1, series=1)
    assert np.array_equal(file.read(1), PIXELS[1, 1] // 2)
    assert file.voxel_um() == pytest.approx([0.3, 0.2, 0.1])
    with pytest.raises(FileError, match="truncated"):
        open_stack(write(folder / "b.czi", planes[:-3]), channel=1, series=1)


def test_a_lif_scanned_as_xz_planes_comes_out_as_z_y_x(folder):
    stored = np.ascontiguousarray(PIXELS[0].transpose(2, 0, 1, 3))  # YCZX
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" NameOfMeasuredQuantity="" Min="0" Max="255" Unit="" LUTName="Green" IsLUTInverted="0" BytesInc="{c * stored.strides[1]}" BitInc="0"/>'
        for c in (0, 1)
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{stored.shape[axis]}" Origin="0" Length="{step * (stored.shape[axis] - 1)}" Unit="m" BitInc="0" BytesInc="{stored.strides[axis]}"/>'
        for number, axis, step in ((1, 3, 1e-7), (3, 2, -3e-7), (2, 0, 2e-7))
    )
    image = f"<Data><Image><ImageDescription><Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
    detectors = '<Detector Name="HyD 1" Channel="1" IsActive="1"/><Detector Name="PMT 2" Channel="2" IsActive="0"/><Detector Name="HyD 3" Channel="3" IsActive="1"/>'
    image = image.replace(
        "</Image>", f'<Attachment>{detectors}<MultiBand Channel="3" DyeName="TRITC"/></Attachment></Image>'
    )
    element = f'<Element Name="xzy">{image}<Memory Size="{stored.size}" MemoryBlockID="M"/></Element>'
    xml = f'<LMSDataContainerHeader Version="2"><Element Name="a"><Children>{element}</Children></Element></LMSDataContainerHeader>'
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, stored.size, 0x2A, 1) + "M".encode("utf-16-le") + stored.tobytes()
    (folder / "a.lif").write_bytes(head + block)
    file = open_stack(folder / "a.lif", channel=1)
    assert np.array_equal(file.read(0), PIXELS[0, 1])
    assert file.voxel_um() == pytest.approx([0.3, 0.2, 0.1])
    assert file.part.channels == ["HyD 1", "TRITC"]
    (folder / "a.lif").write_bytes(head + block[:-50])
    with pytest.raises(FileError, match="truncated"):
        open_stack(folder / "a.lif", channel=1)


def test_an_olympus_stack(folder):
    (planes := folder / "a.oif.files").mkdir()
    for c, z in np.ndindex(2, 12):
        tifffile.imwrite(planes / f"s_C{c + 1:03d}Z{z + 1:03d}.tif", PIXELS[0, c, z].astype(np.uint16))
    axes = {"X": (24, "um"), "Y": (20, "um"), "C": (2, "Ch"), "Z": (12, "nm"), "T": (0, "ms")} | dict.fromkeys(
        "ALP", (0, "")
    )
    text = '[ProfileSaveInfo]\nName="a"\nVersion="1.2.6.0"\n[Axis Parameter Common]\nAxisOrder="XYZC"\n'
    for number, (code, (size, unit)) in enumerate(axes.items()):
        text += (
            f'[Axis {number} Parameters Common]\nAxisCode="{code}"\nMaxSize={size}\nPixUnit="{unit}"\nInterval=300.0\n'
        )
    text += '[Reference Image Parameter]\nValidBitCounts=12\nHeightConvertValue=0.2\nHeightUnit="um"\nWidthConvertValue=0.1\nWidthUnit="um"\n'
    text += '[Channel 1 Parameters]\nCH Name="CH1"\n[Channel 2 Parameters]\nCH Name="TD1"\n'
    (folder / "a.oif").write_text(text, "utf-16", newline="\r\n")
    file = open_stack(folder / "a.oif", channel=1)
    assert np.array_equal(file.read(0), PIXELS[0, 1])
    assert file.metadata.voxel_um == pytest.approx((0.3, 0.2, 0.1))
    assert file.metadata.bit_depth == 12
    assert file.part.channels == ["CH1", "TD1"]


@pytest.mark.parametrize(
    ("suffix", "library"), [("nd2", "nd2"), ("czi", "pylibCZIrw.czi"), ("lif", "liffile"), ("oib", "oiffile")]
)
def test_a_makers_format_names_the_missing_extra_or_the_damage(folder, monkeypatch, suffix, library):
    (folder / f"a.{suffix}").write_bytes(bytes(range(200)))
    with pytest.raises(FileError, match=f"a.{suffix} is truncated, damaged"):
        open_stack(folder / f"a.{suffix}")
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(FileError, match="the extra named `formats`"):
        open_stack(folder / f"a.{suffix}")


def test_info_lists_every_series_and_describes_the_first(folder):
    with tifffile.TiffWriter(folder / "a.ome.tif") as writer:
        writer.write(PIXELS, metadata={"axes": "TCZYX", "PhysicalSizeX": 0.1, "Channel": {"Name": ["core", "shell"]}})
        writer.write(STACK, metadata={"axes": "TYX", "PhysicalSizeZ": 1.0})
    info = file_info(folder / "a.ome.tif")
    assert info["shape_zyx"] == [12, 20, 24]
    assert info["voxel_um"] == [None, None, 0.1]
    assert info["frames"] == 2
    assert info["problem"] is None
    assert info["channel_names"] == ["core", "shell"]
    second = info["series"][1]
    assert second["shape_zyx"] == [1, 20, 24]
    assert second["voxel_um"][0] is None
    assert "no z axis" in second["problem"]


def write_pages(path, **options):
    first, *others = map(Image.fromarray, SMALL[0, :, 0])
    first.save(path, save_all=True, append_images=others, **options)


def write_two_images(path):
    with tifffile.TiffWriter(path, ome=True) as writer:
        for pixels in SMALL:
            writer.write(pixels, metadata={"axes": "ZCYX"})


def write_micro_managers(path):
    """Its pages are found by an index: position, time, z and channel, from the slowest to the fastest."""
    summary = {
        "MicroManagerVersion": "2",
        "Positions": 2,
        "Frames": 1,
        "Slices": 5,
        "Channels": 2,
        "ChNames": ["a", "b"],
    }
    summary = json.dumps(summary | {"z-step_um": 0.3, "TimeFirst": False}).encode().ljust(200)
    images = ""
    for position in range(2):
        planes = "".join(
            f'<Plane TheZ="{z}" TheC="{c}" TheT="0" DeltaT="{100 * position + 2 * z + c}"/>'
            for z, c in np.ndindex(5, 2)
        )
        images += f'<Image ID="Image:{position}"><Pixels><TiffData/>{planes}</Pixels></Image>'
    xml = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">{images}</OME>'.encode()
    index_at = 240 + 20 * (162 + 48 + 8)
    content = struct.pack("<4s9I", b"II*\0", 240, 54773648, index_at, 0, 0, 0, 0, 2355492, 200) + summary
    index = struct.pack("<II", 3453623, 20)
    for number, (position, z, c) in enumerate(np.ndindex(2, 5, 2), 1):
        index += struct.pack("<5I", c, z, 0, position, len(content))
        start = len(content) + 162
        numbers = {256: 8, 257: 6, 258: 8, 259: 1, 262: 1, 273: start, 274: 1, 277: 1, 278: 6, 279: 48, 296: 1}
        tags = [
            *((tag, 4, 1, value) for tag, value in numbers.items()),
            (270, 2, len(xml), index_at + 408),
            (51123, 2, 8, start + 48),
        ]
        content += struct.pack("<H", 13) + b"".join(struct.pack("<HHII", *tag) for tag in sorted(tags))
        content += struct.pack("<I", (start + 56) * (number < 20)) + SMALL[position, z, c].tobytes() + b'{"a": 1}'
    path.write_bytes(content + index + xml)


def by_tifffile(pixels=SMALL, **options):
    return lambda path: tifffile.imwrite(path, pixels, **options)


TIFFS = {
    "ome": by_tifffile(ome=True, metadata={"axes": "TZCYX"}),
    "ome, compressed": by_tifffile(ome=True, metadata={"axes": "TZCYX"}, compression="zlib", bigtiff=True),
    "ome, two images": write_two_images,
    "imagej": by_tifffile(imagej=True),
    "imagej, one page": by_tifffile(imagej=True, truncate=True),
    "imagej, compressed": by_tifffile(imagej=True, compression="zlib"),
    "shaped": by_tifffile(metadata={"axes": "TZCYX"}),
    "shaped, one page": by_tifffile(truncate=True),
    "strips": by_tifffile(SMALL[0, :, 0], metadata=None, compression="lzw", rowsperstrip=2, byteorder=">"),
    "tiles": by_tifffile(SMALL[0, :, 0], metadata=None, tile=(16, 16)),
    "appended": lambda path: [tifffile.imwrite(path, plane, append=True) for plane in SMALL[0, :, 0]],
    "pillow": write_pages,
    "pillow, compressed": lambda path: write_pages(path, compression="tiff_lzw"),
    "micro-manager": write_micro_managers,
}


def all_of(path):
    return [(part.label, part.whole.metadata, part.read({}).tolist()) for part in list_parts(path)]


@pytest.mark.parametrize("kind", TIFFS)
def test_a_tiff_that_is_cut_anywhere_is_refused_or_read_exactly_right(folder, caplog, kind):
    TIFFS[kind](folder / "whole.tif")
    content, whole = (folder / "whole.tif").read_bytes(), all_of(folder / "whole.tif")
    read = np.ravel([pixels for *_, pixels in whole])
    assert any(np.array_equal(read, written.ravel()) for written in (SMALL, SMALL[0, :, 0]))
    random = np.random.default_rng(0)
    for length in {0, 4, 8, *random.integers(0, len(content), 100), *(len(content) - random.integers(1, 200, 20))}:
        (path := folder / f"{length}.tif").write_bytes(content[:length])
        try:
            outcome = all_of(path)
        except FileError as error:
            outcome = str(error)
        assert outcome == whole or str(path) in outcome
    assert not [record for record in caplog.records if record.name == "tifffile"]


@pytest.mark.parametrize(
    ("kind", "old", "new"),
    [
        ("ome", b'SizeT="2"', b'SizeT="3"'),
        ("ome", b'SizeT="2"', b'SizeT="1"'),
        ("ome", b'SizeX="8"', b'SizeX="9"'),
        ("ome", b"<Pixels", b"<Pixel "),
        ("ome, two images", b'IFD="10"', b'IFD="90"'),
        ("imagej, one page", b"frames=2", b"frames=3"),
        ("imagej, compressed", b"frames=2", b"frames=1"),
        ("imagej", b"mode=grayscale", b"order=unknown\n"),
        ("shaped", b"6, 8]", b"7, 8]"),
        ("shaped", b'"TZCYX"', b'"TZYX" '),
        ("strips", struct.pack(">HHI", 273, 4, 3), struct.pack(">HHI", 273, 4, 2)),
        ("pillow", struct.pack("<HH", 262, 3), struct.pack("<HH", 262, 99)),
        ("micro-manager", b'"Frames": 1', b'"Frames": 2'),
    ],
)
def test_a_tiff_whose_pages_are_not_those_that_it_describes_is_refused(folder, kind, old, new):
    TIFFS[kind](path := folder / "a.tif")
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(FileError, match="damaged"):
        list_parts(path)


def test_pages_that_lead_back_to_the_first_are_refused(folder):
    tifffile.imwrite(path := folder / "a.tif", np.ones((120, 6, 8), np.uint8), metadata=None)
    with tifffile.TiffFile(path) as tiff:
        last_link = tiff.pages.next_page_offset
    struct.pack_into("<I", content := bytearray(path.read_bytes()), last_link, 8)
    path.write_bytes(content)
    with pytest.raises(FileError, match="list of pages"):
        list_parts(path)


def test_a_compression_without_a_decoder_names_the_extra(folder, monkeypatch):
    TIFFS["strips"](folder / "a.tif")
    monkeypatch.setattr(tifffile.TIFF, "DECOMPRESSORS", {1: None})
    with pytest.raises(FileError, match=r"is compressed.*\[codecs\]"):
        open_stack(folder / "a.tif").read(0)


def test_each_of_micro_managers_positions_has_its_own_times(folder):
    write_micro_managers(folder / "a_MMStack.ome.tif")
    for position in range(2):
        file = open_stack(folder, channel=1, series=position)
        assert np.array_equal(file.read(0), SMALL[position, :, 1])
        assert file.times_s(0) == pytest.approx(100 * position + 2 * np.arange(5) + 1)
        assert (file.part.channels, file.metadata.voxel_um[0]) == (["a", "b"], 0.3)


@pytest.fixture
def parses(monkeypatch):
    """The paths that were parsed. A file is kept at once here, so each change has to give it another size or time."""
    paths = []
    parse = parsed.Parsed.__init__
    monkeypatch.setattr(parsed, "TICK_S", -1e9)
    monkeypatch.setattr(
        parsed.Parsed, "__init__", lambda self, path, reader: paths.append(path) or parse(self, path, reader)
    )
    return paths


def write_series(path, pixels):
    """(time, z, y, x), in the format that its name says."""
    if path.suffix == ".czi":
        with czi.create_czi(str(path), exist_ok=True) as file:
            for t, z in np.ndindex(pixels.shape[:2]):
                file.write(pixels[t, z, ..., None], plane={"T": t, "Z": z})
    elif path.suffix == ".zarr":
        zarr.create_array(str(path), data=pixels, chunks=(1, *pixels.shape[1:]), overwrite=True)
    elif path.suffix == ".tif":
        metadata = {"axes": "TZYX", "Plane": {"DeltaT": list(range(pixels[..., 0, 0].size))}}
        tifffile.imwrite(path, pixels, compression="zlib" if "zlib" in path.name else None, metadata=metadata)
    elif path.name == "set":
        path.mkdir(exist_ok=True)
        blocks = "".join(
            f'<TiffData FirstT="{t}" PlaneCount="5"><UUID FileName="{t}.ome.tif">{t}</UUID></TiffData>'
            for t in range(len(pixels))
        )
        sizes = " ".join(f'Size{axis}="{size}"' for axis, size in zip("CTZYX", (1, *pixels.shape), strict=True))
        for t, stack in enumerate(pixels):
            xml = f'<OME UUID="{t}"><Image><Pixels DimensionOrder="XYZCT" {sizes}>{blocks}</Pixels></Image></OME>'
            tifffile.imwrite(path / f"{t}.ome.tif", stack, description=xml, metadata=None)
    else:
        (path / "Pos0").mkdir(exist_ok=True, parents=True)
        for t, z in np.ndindex(pixels.shape[:2]):
            tifffile.imwrite(path / f"Pos0/t{t}_z{z}.tif", pixels[t, z])
    return path


SERIES = np.random.default_rng(0).integers(0, 256, (30, 5, 6, 8), np.uint8)  # TZYX
NAMES = ["a.ome.tif", "zlib.ome.tif", "a.czi", "a.zarr", "set", "planes"]


@pytest.mark.parametrize("name", NAMES)
def test_a_series_is_parsed_once_and_a_read_costs_the_same_however_long_it_is(folder, parses, monkeypatch, name):
    stamp, looks, costs = parsed._stamp, count(), []
    monkeypatch.setattr(parsed, "_stamp", lambda path: (next(looks), stamp(path))[1])
    for length in (3, 30):
        (folder / str(length)).mkdir()
        path = write_series(folder / str(length) / name, SERIES[:length])
        file = open_stack(path, axes="tz")
        assert open_stack(path, axes="tz").part is file.part
        before = next(looks)
        with monkeypatch.context() as patch, ThreadPoolExecutor(4) as threads:
            patch.delattr(czi, "open_czi")  # which lists every block of the file
            stacks = list(threads.map(pickle.loads(pickle.dumps(file)).read, range(length)))
        costs.append((next(looks) - before - 1) / length)
        assert np.array_equal(stacks, SERIES[:length])
        assert parses.count(path) == 1
    assert costs[1] == costs[0]
    assert not [each for each in psutil.Process().open_files() if str(folder) in each.path]


@pytest.mark.parametrize("name", NAMES)
def test_a_series_that_has_grown_is_parsed_again_also_by_a_worker(folder, parses, name):
    early = open_stack(path := write_series(folder / name, SERIES[:2]), axes="tz")
    in_a_worker = dict(parsed._kept)
    late = open_stack(write_series(path, SERIES[:12]), axes="tz")
    assert late.time_points == 12
    parsed._kept.update(in_a_worker)
    assert np.array_equal(late.read(11), SERIES[11])
    assert np.array_equal(early.read(1), SERIES[1])
    assert len(parses) == 3


def test_a_stack_is_still_read_when_its_file_has_gained_a_second(folder, parses):
    file = open_stack(write_series(folder / "a.ome.tif", SERIES[:1]))
    write_series(folder / "a.ome.tif", SERIES[:2])
    assert np.array_equal(file.read(0), SERIES[0])


def test_a_change_to_another_file_of_a_set_or_folder_is_noticed(folder, parses):
    file = open_stack(write_series(folder / "set", SERIES[:3]) / "0.ome.tif")
    member = folder / "set/2.ome.tif"
    tifffile.imwrite(member, SERIES[9], description=tifffile.tiffcomment(member), metadata=None, compression="zlib")
    assert np.array_equal(file.read(2), SERIES[9])
    member.unlink()
    with pytest.raises(FileError, match="not in its folder"):
        list_parts(file.path)

    (folder / "planes/Pos1").mkdir(parents=True)
    file = open_stack(write_series(folder / "planes", SERIES[:1]))
    tifffile.imwrite(folder / "planes/Pos0/t0_z4.tif", SERIES[9, 4])
    assert np.array_equal(file.read_plane(0, 4), SERIES[9, 4])
    for z in range(2):
        tifffile.imwrite(folder / f"planes/Pos1/t0_z{z}.tif", SERIES[0, z])
    assert len(list_parts(file.path)) == 2


def test_a_file_is_kept_only_once_a_change_would_show_in_its_time_and_only_a_few_are(folder, parses, monkeypatch):
    monkeypatch.setattr(parsed, "TICK_S", 2)
    monkeypatch.setattr(parsed, "time", SimpleNamespace(time=lambda: 1_700_000_000))
    paths = [write_series(folder / f"{number}.ome.tif", SERIES[:1]) for number in range(parsed.MOST_FILES + 1)]
    for age_s, expected in ((1, 2), (3, 3)):
        os.utime(paths[0], (1_700_000_000 - age_s,) * 2)
        assert list_parts(paths[0]) == list_parts(paths[0])
        assert len(parses) == expected
    for path in (*paths[1:], paths[0]):
        list_parts(path)
    assert parses.count(paths[0]) == 4


def test_each_position_of_an_nd2_has_its_own_times(folder, monkeypatch):
    """Nikon's writer cannot be had, so this stands in for the library that reads it."""

    class File(nullcontext):
        sizes, shape, dtype, is_legacy = dict(zip("PZCYX", SMALL.shape, strict=True)), SMALL.shape, SMALL.dtype, False
        loop_indices = tuple({"P": position, "Z": z} for position, z in np.ndindex(2, 5))
        metadata = SimpleNamespace(channels=[])
        attributes = SimpleNamespace(sequenceCount=10, bitsPerComponentSignificant=8)

        def __enter__(self):
            return self

        def voxel_size(self):
            return 0.1, 0.1, 0.3

        def read_frame(self, number):
            return SMALL.reshape(10, 2, 6, 8)[number]

        def frame_metadata(self, number):
            return SimpleNamespace(channels=[SimpleNamespace(time=SimpleNamespace(relativeTimeMs=1000 * number))])

    monkeypatch.setitem(sys.modules, "nd2", SimpleNamespace(ND2File=File))
    (folder / "a.nd2").touch()
    for position in range(2):
        file = open_stack(folder / "a.nd2", channel=1, series=position)
        assert np.array_equal(file.read(0), SMALL[position, :, 1])
        assert file.times_s(0) == pytest.approx(5 * position + np.arange(5))
