"""What other programs really write, checked against the frames that they were given."""

import shutil
import warnings
from contextlib import suppress

import ndstorage
import numpy as np
import ome_writers
import pytest
import tifffile
import useq
from pylibCZIrw import czi
from pymmcore_plus import CMMCorePlus
from pymmcore_plus.mda import MDAEngine

from acqlive import FileError
from acqlive.errors import ChoiceError
from acqlive.files.parts import first_of_its_set, list_parts
from acqlive.files.stack_reader import each_set_once, open_stack

with warnings.catch_warnings(action="ignore", category=FutureWarning):  # they are deprecated, but their files remain
    from pymmcore_plus.mda import handlers

PIXELS = np.random.default_rng(0).integers(1, 4096, (2, 2, 2, 3, 10, 12), np.uint16)  # position, T, C, Z, Y, X
TIMES_S = 0.25 * np.arange(24.0).reshape(PIXELS.shape[:4])
VOXEL = (0.3, 0.1, 0.1)
CHANNELS = ["FITC", "DAPI"]
ORDERS = ["tpcz", "ptcz", "tpzc"]


def check(path, pixels=PIXELS, times_s=None, voxel=VOXEL, channels=CHANNELS, axes=None):
    assert len(list_parts(path, axes)) == len(pixels)
    for position, time_point, channel in np.ndindex(pixels.shape[:3]):
        file = open_stack(path, channel, position, axes=axes)
        stack = pixels[position, time_point, channel]
        assert file.time_points == pixels.shape[1]
        assert np.array_equal(file.read(time_point), stack)
        assert np.array_equal(file.read(time_point, np.s_[1:, 2:7, :5]), stack[1:, 2:7, :5])
        assert file.metadata.voxel_um == pytest.approx(voxel)
        assert file.part.channels == channels
        if times_s is not None:
            assert file.times_s(time_point) == pytest.approx(times_s[position, time_point, channel])


def check_one_set(files, *args):
    assert len(files) == len(PIXELS)
    for path in (files[0].parent, *files):
        check(path, PIXELS, *args)
    assert {first_of_its_set(part) for file in files for part in list_parts(file)} == {files[0]}
    for series in range(len(PIXELS)):
        assert len(each_set_once([open_stack(file, 0, series) for file in files])) == 1


class Engine(MDAEngine):
    """The stock engine, with known pixels in place of the demo camera's."""

    def __init__(self, core, before_frame):
        super().__init__(core)
        self.before_frame = before_frame
        self.times_s = np.full(PIXELS.shape[:4], np.nan)

    def exec_event(self, event):
        for _, each, meta in super().exec_event(event):
            at = tuple(each.index.get(axis, 0) for axis in "ptcz")
            self.before_frame(at)
            self.times_s[at] = meta["runner_time_ms"] / 1000
            yield PIXELS[at], each, meta


@pytest.fixture(scope="module")
def core():
    core = CMMCorePlus()
    core.loadSystemConfiguration()
    core.setROI(0, 0, 12, 10)
    core.setExposure(1)
    core.setPixelSizeUm(core.getCurrentPixelSizeConfig(), 0.1)
    yield core
    core.unloadAllDevices()


@pytest.fixture
def acquire(core):
    def acquire(output, triggered=False, before_frame=lambda at: None, **changes):
        plan = {
            "stage_positions": [{"x": 0, "y": 0, "z": 0, "name": "wall"}, {"x": 1, "y": 0, "z": 2, "name": "bulk"}],
            "time_plan": {"interval": 0, "loops": 2},
            "channels": CHANNELS,
            "z_plan": {"absolute": [0, 0.3, 0.6]},
        }
        core.setProperty("Z", "UseSequences", "Yes" if triggered else "No")
        core.mda.set_engine(engine := Engine(core, before_frame))
        core.mda.run(useq.MDASequence(**plan | changes), output=output)
        return engine.times_s

    return acquire


@pytest.mark.parametrize("order", ORDERS)
def test_pymmcore_ome_tiff_by_its_folder_or_any_of_its_files(acquire, tmp_path, order):
    times_s = acquire(tmp_path / "x.ome.tiff", axis_order=order)
    check_one_set(files := sorted((tmp_path / "x").iterdir()), times_s)
    files[1].unlink()
    with pytest.raises(FileError, match=f"continues in {files[1].name}"):
        list_parts(files[0])


@pytest.mark.parametrize("order", ORDERS)
def test_pymmcore_ome_zarr_and_its_folder_of_planes(acquire, tmp_path, order):
    times_s = acquire([tmp_path / "x.ome.zarr", handlers.ImageSequenceWriter(tmp_path / "planes")], axis_order=order)
    for name in ("x.ome.zarr", "x.ome.zarr/zarr.json", "planes"):
        check(tmp_path / name, PIXELS, times_s)


@pytest.mark.parametrize("name", ["x.ome.tiff", "x.ome.zarr"])
@pytest.mark.parametrize(
    ("z_plan", "triggered", "step", "remark"),
    [
        ({"range": 0.6, "step": 0.3}, False, 0.3, ""),
        ({"absolute": [0.6, 0.3, 0]}, True, 0.3, "0.3 µm apart"),
        ({"relative": [0, 0.3, 2]}, False, None, "unevenly spaced"),
    ],
)
def test_pymmcores_z_step_is_that_of_the_planes(acquire, tmp_path, name, z_plan, triggered, step, remark):
    for attempt in range(5):  # now and then, the stock engine loses a frame of a triggered sequence
        path = tmp_path / f"{attempt}{name}"
        times_s = acquire(path, triggered, z_plan=z_plan, stage_positions=[(0, 0, 1)])
        if np.isfinite(times_s[0]).all():
            break
    check(path, PIXELS[:1], times_s, (step, 0.1, 0.1))
    how_read = list_parts(path)[0].whole.how_read
    assert remark in how_read if remark else not how_read


def test_a_zarr_gives_no_zeros_for_what_pymmcore_did_not_take(acquire, core, tmp_path):
    def interrupt(at):
        if at == (0, 1, 1, 0):
            with suppress(shutil.Error):  # the writer's temporary files come and go
                shutil.copytree(tmp_path / "x.ome.zarr", tmp_path / "killed.ome.zarr")
            core.mda.cancel()

    acquire(tmp_path / "x.ome.zarr", before_frame=interrupt)
    with pytest.raises(FileError, match="has not ended, or was interrupted"):
        list_parts(tmp_path / "killed.ome.zarr")
    file = open_stack(tmp_path / "x.ome.zarr", 1, 0)
    assert np.array_equal(file.read(0), PIXELS[0, 0, 1])
    with pytest.raises(FileError, match="did not take every plane"):
        file.read(1)


def test_an_ome_tiff_that_pymmcore_stopped_within_a_stack_is_refused(acquire, core, tmp_path):
    acquire(tmp_path / "x.ome.tiff", before_frame=lambda at: at == (0, 1, 1, 0) and core.mda.cancel())
    for path in (tmp_path / "x", *(tmp_path / "x").iterdir()):
        with pytest.raises(FileError, match="truncated"):
            list_parts(path)


@pytest.mark.parametrize("order", ["tpcz", "ptzc"])
def test_pymmcores_older_handlers(acquire, tmp_path, order):
    tiffs = [handlers.OMETiffWriter(tmp_path / name) for name in ("x.ome.tif", "imagej.tif")]
    acquire([*tiffs, handlers.TensorStoreHandler(path=tmp_path / "x.zarr")], axis_order=order)
    unknown = (None, None, None)
    for position, name in enumerate(["wall", "bulk"]):
        check(tmp_path / f"x_{name}.ome.tif", PIXELS[[position]], voxel=unknown)
        check(tmp_path / f"imagej_{name}.tif", PIXELS[[position]], voxel=unknown, channels=["", ""])
    assert "not clear which of them is z" in list_parts(tmp_path / "x.zarr")[0].problem
    check(tmp_path / "x.zarr", voxel=unknown, channels=["", ""], axes=order)


@pytest.mark.parametrize("layout", ["redundant", "master-tiff", "companion-file"])
def test_ome_writers_sets_wherever_their_metadata_are(tmp_path, layout):
    space = zip("zyx", PIXELS.shape[3:], VOXEL, strict=True)
    settings = ome_writers.AcquisitionSettings(
        root_path=str(tmp_path / "x.ome.tiff"),
        dimensions=[
            {"name": "p", "type": "position", "coords": ["a", "b"]},
            {"name": "t", "type": "time", "count": 2},
            {"name": "c", "type": "channel", "coords": CHANNELS},
            *({"name": name, "type": "space", "count": n, "scale": um, "unit": "micrometer"} for name, n, um in space),
        ],
        dtype="uint16",
        format={"name": "ome-tiff", "multi_file_metadata": layout},
    )
    with ome_writers.create_stream(settings) as stream:
        for at in np.ndindex(TIMES_S.shape):
            stream.append(PIXELS[at], frame_metadata={"delta_t": TIMES_S[at]})
    files = sorted((tmp_path / "x").glob("*.tiff"))
    check_one_set(files, TIMES_S if layout == "redundant" else None)  # it writes no times into the others
    for companion in (tmp_path / "x").glob("*.ome"):
        check(companion)
    next((tmp_path / "x").glob("*.ome"), files[0]).unlink()
    with pytest.raises(FileError, match="not in its folder"):
        list_parts(files[1])


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_each_image_of_tifffiles_ome_has_its_own_metadata(tmp_path, compression):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        for position, pixels in enumerate(PIXELS):
            metadata = {
                "axes": "TCZYX",
                "PhysicalSizeZ": position + 2,
                "Channel": {"Name": [f"{name}{position}" for name in CHANNELS]},
                "Plane": {"DeltaT": TIMES_S[position].ravel().tolist()},
                "MapAnnotation": {"Namespace": "acqlive", "planes_planned": str(position)},
            }
            writer.write(pixels, photometric="minisblack", compression=compression, metadata=metadata)
    xml = tifffile.tiffcomment(tmp_path / "a.ome.tif")
    without_pixels = '<Image ID="Image:9"><Pixels DimensionOrder="XYZCT" SizeX="1" SizeY="1" SizeZ="1" SizeC="1" '
    without_pixels += 'SizeT="1" PhysicalSizeZ="9"><MetadataOnly/></Pixels></Image>'
    tifffile.tiffcomment(tmp_path / "a.ome.tif", xml.replace("<Image ", f"{without_pixels}<Image ", 1))
    for position, time_point, channel in np.ndindex(PIXELS.shape[:3]):
        file = open_stack(tmp_path / "a.ome.tif", channel, position)
        assert np.array_equal(file.read(time_point), PIXELS[position, time_point, channel])
        assert file.times_s(time_point) == pytest.approx(TIMES_S[position, time_point, channel])
        assert file.metadata.voxel_um[0] == position + 2
        assert file.metadata.notes == {"planes_planned": str(position)}
        assert file.part.channels == [f"{name}{position}" for name in CHANNELS]


@pytest.mark.parametrize(
    ("stated", "heights", "unit", "step"),
    [
        (0.3, [5, 5.31, 5.59], "µm", 0.3),
        (0.3, [5, 5, 5], "µm", 0.3),
        (0.3, [0, 3e-7, 6e-7], "reference frame", 0.3),
        (1, [0, 300, 600], "nm", 0.3),
        (1, [0, 0.3, 0.6], "reference frame", None),
        (0.5, [0, 0.3, 0.6], "µm", None),
    ],
)
def test_a_z_step_that_the_planes_contradict_is_not_used(tmp_path, stated, heights, unit, step):
    metadata = {"axes": "ZYX", "PhysicalSizeZ": stated, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    metadata["Plane"] = {"PositionZ": heights, "PositionZUnit": [unit] * 3}
    tifffile.imwrite(tmp_path / "a.ome.tif", PIXELS[0, 0, 0], photometric="minisblack", metadata=metadata)
    file = open_stack(tmp_path / "a.ome.tif")
    assert (f"states a z step of {stated}" in file.part.whole.how_read) == (step != stated)
    if step:
        assert file.voxel_um() == pytest.approx(VOXEL)
    else:
        with pytest.raises(ChoiceError):
            file.voxel_um()


@pytest.mark.parametrize("options", [{}, {"truncate": True}, {"byteorder": ">"}, {"compression": "zlib"}])
def test_tifffiles_imagej_hyperstack(tmp_path, options):
    metadata = {"axes": "TZCYX", "unit": "um", "spacing": 0.3, "finterval": 2}
    pixels = PIXELS[0].swapaxes(1, 2)
    tifffile.imwrite(tmp_path / "a.tif", pixels, imagej=True, resolution=(10, 10), metadata=metadata, **options)
    check(tmp_path / "a.tif", PIXELS[:1], 2 * np.indices(TIMES_S.shape)[1], channels=["", ""])


@pytest.mark.parametrize(("compression", "tiles"), [(None, 1), (None, 2), ("zstd0:", 1)])
def test_zeiss_writer_with_scenes(tmp_path, compression, tiles):
    with czi.create_czi(str(tmp_path / "a.czi"), compression_options=compression) as file:
        for scene, t, c, z in np.ndindex(TIMES_S.shape):
            for number, tile in enumerate(np.hsplit(PIXELS[scene, t, c, z], tiles)):
                file.write(tile[..., None].copy(), (100 * scene + 6 * number, 0), {"T": t, "C": c, "Z": z}, scene=scene)
        file.write_metadata(channel_names=dict(enumerate(CHANNELS)), scale_x=1e-7, scale_y=1e-7, scale_z=3e-7)
    check(tmp_path / "a.czi")


def test_zeiss_writer_with_colours(tmp_path):
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for z, plane in enumerate(colours := np.moveaxis(PIXELS[0, :, 0], 0, -1)[..., [0, 1, 1]]):
            file.write(plane[..., ::-1].copy(), plane={"Z": z})
    assert np.array_equal(open_stack(tmp_path / "a.czi", channel=0).read(0), colours[..., 0])


@pytest.mark.parametrize("order", ORDERS)
def test_ndstorage_with_positions(tmp_path, order):
    data = ndstorage.NDTiffDataset(str(tmp_path), summary_metadata={"PixelSize_um": 0.1}, writable=True)
    for at in sorted(np.ndindex(TIMES_S.shape), key=lambda at: [at["ptcz".index(axis)] for axis in order]):
        position, t, c, z = at
        notes = {"ElapsedTime-ms": 1000 * TIMES_S[at], "ZPosition_um_Intended": 7 * position + 0.3 * z}
        data.put_image({"position": position, "time": t, "channel": CHANNELS[c], "z": z - 1}, PIXELS[at], notes)
    data.finish()
    data.close()
    for path in (tmp_path, *tmp_path.iterdir()):
        check(path, PIXELS, TIMES_S)
    check(tmp_path, PIXELS[:, :, :, ::-1], TIMES_S[..., ::-1], axes=order.replace("z", "-z"))
    (tmp_path / "NDTiff.index").unlink()
    with pytest.raises(FileError, match="order of its planes, is missing"):
        list_parts(next(tmp_path.iterdir()))
