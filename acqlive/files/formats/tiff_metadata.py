"""What a TIFF says about its stacks: voxel size, bit depth, channels and times."""

import json
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import tifffile

from acqlive.files.formats import ndtiff
from acqlive.files.formats.plane_records import planned_by_pymmcore, with_records
from acqlive.files.formats.series import Metadata, Series
from acqlive.files.formats.tiff_damage import Page
from acqlive.files.formats.units import INCHES, length_um, seconds

NAMESPACE = "acqlive"
LARGEST_PLAIN_PITCH_UM = 10  # a plain TIFF's resolution is more often a printer's than a microscope's


def ome_images(tiff: tifffile.TiffFile) -> list[Element]:
    """Those that have pixels, in the order of tifffile's series. Each is given the annotations that concern it."""
    # Micro-Manager writes its OME-XML last, and its files can be read without.
    with suppress(ElementTree.ParseError) if tiff.is_mmstack else nullcontext():
        root = ElementTree.fromstring(tiff.ome_metadata or "<OME/>")
        images = root.findall("{*}Image/{*}Pixels/{*}TiffData/../..")
        referred_to = {each.get("ID") for each in root.iterfind("{*}Image/{*}AnnotationRef")}
        annotations = {each.get("ID"): each for each in root.iterfind(".//{*}MapAnnotation")}
        of_all = [annotation for key, annotation in annotations.items() if key not in referred_to]
        for image in images:
            own = (each.get("ID") for each in image.findall("{*}AnnotationRef"))
            image.extend([*of_all, *(annotations[key] for key in own if key in annotations)])
        return images
    return []


def with_metadata(
    series: Series, tiff: tifffile.TiffFile, pages: Sequence[Page], images: Sequence[Element], number: int
) -> Series:
    """`images` are those of its OME-XML, and `number` is the series'."""
    kind = tiff.series[number].kind
    if kind == "ndtiff":
        return ndtiff.with_notes(_from_summary(series, tiff), pages, Path(tiff.filehandle.dirname))
    if kind == "mmstack":
        series = _from_summary(_from_ome(series, images[0]) if images else series, tiff)
        return _with_planes(series, images) if len(images) == series.places.get("R", 1) else series
    if kind == "ome":
        image = images[number]
        if pages[0].parent is not tiff and image.find("{*}Pixels/{*}Plane") is None:  # a file may list only its own
            image = next((own for own in ome_images(pages[0].parent) if own.get("ID") == image.get("ID")), image)
        return _with_planes(_from_ome(series, image), [image])
    if kind == "lsm" and (lsm := tiff.lsm_metadata):
        voxel = tuple(length_um(lsm[f"VoxelSize{axis}"], "m") for axis in "ZYX")
        metadata = Metadata(voxel, {1: 8, 2: 12}.get(lsm["DataType"]), lsm.get("TimeIntervall") or None)
        names = tuple((lsm.get("ChannelColors") or {}).get("ColorNames", ()))
        return replace(series, metadata=metadata, channel_names=names)
    if tiff.imagej_metadata:
        return replace(series, metadata=_from_imagej(tiff.imagej_metadata, tiff.pages.first))
    page = tiff.series[number].keyframe
    unit = {2: 25400.0, 3: 1e4}.get(page.tags.valueof("ResolutionUnit", 0), 0)
    pitches = (_pitch(page, tag, "um", unit) for tag in ("YResolution", "XResolution"))
    voxel = (None, *(pitch if pitch and pitch < LARGEST_PLAIN_PITCH_UM else None for pitch in pitches))
    return replace(series, metadata=Metadata(voxel))


def _from_ome(series: Series, image: Element) -> Series:
    (pixels,) = image.findall("{*}Pixels")
    sizes = ((pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um")) for axis in "ZYX")
    metadata = Metadata(
        tuple(length_um(*size) for size in sizes),
        int(pixels.get("SignificantBits", 0)) or None,
        seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")) or None,
        notes=_notes(image, NAMESPACE),
    )
    names = tuple(channel.get("Name", "") for channel in pixels.findall("{*}Channel"))
    return replace(series, metadata=metadata, channel_names=names)


def _with_planes(series: Series, images: Sequence[Element]) -> Series:
    """From an image for each stage position."""
    summary = _notes(images[0], "pymmcore_plus").get("summary_metadata_json")
    records = planned_by_pymmcore(json.loads(summary or "{}"))
    in_um = True
    for position, image in enumerate(images):
        for plane in image.iterfind("{*}Pixels/{*}Plane"):
            where = {"R": position} | {axis: int(plane.get(f"The{axis}", 0)) for axis in "TCZ"}
            height = None
            # acqlive's own step includes the axial factor, and so differs from the stage's.
            if plane.get("PositionZ") and not series.metadata.notes:
                unit_um = length_um(1, plane.get("PositionZUnit", summary and "um"))  # pymmcore-plus names none
                in_um &= unit_um is not None
                height = float(plane.attrib["PositionZ"]) * (unit_um or 1)
            records.append((where, seconds(plane.get("DeltaT"), plane.get("DeltaTUnit", "s")), height))
    return with_records(series, records, in_um)


def _notes(image: Element, namespace: str) -> dict[str, str]:
    notes = image.iterfind(f"{{*}}MapAnnotation[@Namespace='{namespace}']//{{*}}M")
    return {note.attrib["K"]: note.text or "" for note in notes}


def _from_summary(series: Series, tiff: tifffile.TiffFile) -> Series:
    """With what Micro-Manager has noted at the start of its run."""
    summary = (tiff.micromanager_metadata or {}).get("Summary", {})
    first = tiff.pages.first.tags.valueof("MicroManagerMetadata") or {}
    pitch = length_um(summary.get("PixelSize_um", first.get("PixelSizeUm")), "um")
    stated = (length_um(summary.get("z-step_um"), "um"), pitch, pitch)
    metadata = replace(
        series.metadata,
        voxel_um=tuple(own or other for own, other in zip(stated, series.metadata.voxel_um, strict=True)),
        bit_depth=int(summary.get("BitDepth") or 0) or series.metadata.bit_depth,
        interval_s=series.metadata.interval_s or seconds(summary.get("Interval_ms"), "ms"),
    )
    return replace(series, metadata=metadata, channel_names=tuple(summary.get("ChNames") or series.channel_names))


def _pitch(page: tifffile.TiffPage, tag: str, unit: object, scale: float = 1) -> float | None:
    pixels, length = page.tags.valueof(tag, (0, 0))
    return length_um(scale * length / pixels, unit) if pixels else None


def _from_imagej(described: dict, page: tifffile.TiffPage) -> Metadata:
    unit = described.get("unit")
    step = length_um(described.get("spacing"), described.get("zunit", unit))
    voxel = (step, _pitch(page, "YResolution", described.get("yunit", unit)), _pitch(page, "XResolution", unit))
    if unit in INCHES and (voxel[2] or 0) > LARGEST_PLAIN_PITCH_UM:  # ImageJ has taken over a printer's resolution
        voxel = (None, None, None)
    return Metadata(voxel, interval_s=seconds(described.get("finterval"), described.get("tunit", "s")))
