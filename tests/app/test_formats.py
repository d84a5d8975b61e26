"""The kinds of file that other software writes."""

# ruff: noqa: E501  (their XML is clearest in one line)

import struct
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image
from pylibCZIrw import czi

from acqlive import FileError
from acqlive.files.file_info import file_info
from acqlive.files.formats.units import length_um, seconds
from acqlive.files.stack_reader import open_stack

PIXELS = np.random.default_rng(0).integers(0, 256, (2, 2, 12, 20, 24), np.uint8)  # TCZYX
STACK = PIXELS[0, 0]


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
    for name, message in (("a.npy", "do not say what is z"), ("b.npy", "damaged or not what its name says")):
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
    with pytest.raises(FileError, match="lack the number 7"):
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
    element = f'<Element Name="xzy">{image}<Memory Size="{stored.size}" MemoryBlockID="M"/></Element>'
    xml = f'<LMSDataContainerHeader Version="2"><Element Name="a"><Children>{element}</Children></Element></LMSDataContainerHeader>'
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, stored.size, 0x2A, 1) + "M".encode("utf-16-le") + stored.tobytes()
    (folder / "a.lif").write_bytes(head + block)
    file = open_stack(folder / "a.lif", channel=1)
    assert np.array_equal(file.read(0), PIXELS[0, 1])
    assert file.voxel_um() == pytest.approx([0.3, 0.2, 0.1])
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
    (folder / "a.oif").write_text(text, "utf-16", newline="\r\n")
    file = open_stack(folder / "a.oif", channel=1)
    assert np.array_equal(file.read(0), PIXELS[0, 1])
    assert file.metadata.voxel_um == pytest.approx((0.3, 0.2, 0.1))
    assert file.metadata.bit_depth == 12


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
