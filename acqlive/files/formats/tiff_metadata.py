"""What a TIFF says about its stacks: voxel size, bit depth and times."""

from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile

from acqlive.files.formats import ndtiff
from acqlive.files.formats.series import Metadata, even_step
from acqlive.files.formats.units import INCHES, length_um, seconds

NAMESPACE = "acqlive"
LARGEST_PLAIN_PITCH_UM = 10  # a plain TIFF's resolution is more often a printer's than a microscope's


def read_metadata(tiff: tifffile.TiffFile, series: int) -> Metadata:
    kind = tiff.series[series].kind
    if kind == "ndtiff":
        return ndtiff.with_planes(_from_micro_manager(tiff), Path(tiff.filehandle.dirname))
    if kind == "mmstack":
        return _from_micro_manager(tiff)
    if kind == "ome" and tiff.ome_metadata:
        return _from_ome(ElementTree.fromstring(tiff.ome_metadata), series)
    if kind == "lsm" and (lsm := tiff.lsm_metadata):
        voxel = tuple(length_um(lsm[f"VoxelSize{axis}"], "m") for axis in "ZYX")
        return Metadata(voxel, {1: 8, 2: 12}.get(lsm["DataType"]), lsm.get("TimeIntervall") or None)
    if tiff.imagej_metadata:
        return _from_imagej(tiff.imagej_metadata, tiff.pages.first)
    page = tiff.series[series].keyframe
    unit = {2: 25400.0, 3: 1e4}.get(page.tags.valueof("ResolutionUnit", 0), 0)
    pitches = (_pitch(page, tag, "um", unit) for tag in ("YResolution", "XResolution"))
    return Metadata((None, *(pitch if pitch and pitch < LARGEST_PLAIN_PITCH_UM else None for pitch in pitches)))


def channel_names(tiff: tifffile.TiffFile, series: int) -> tuple[str, ...]:
    if tiff.series[series].kind == "ndtiff":
        return ndtiff.channel_names(Path(tiff.filehandle.dirname))
    if tiff.series[series].kind != "ome" or not tiff.ome_metadata:
        return ()
    pixels = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image/{*}Pixels")[series]
    return tuple(channel.get("Name", "") for channel in pixels.findall("{*}Channel"))


def _from_ome(root: ElementTree.Element, series: int) -> Metadata:
    pixels = root.findall("{*}Image/{*}Pixels")[series]
    times = {}
    heights = {}
    for plane in pixels.findall("{*}Plane"):
        where = int(plane.get("TheT", 0)), int(plane.get("TheC", 0)), int(plane.get("TheZ", 0))
        if (time := seconds(plane.get("DeltaT"), plane.get("DeltaTUnit", "s"))) is not None:
            times[where] = time
        if where[:2] == (0, 0) and plane.get("PositionZ") and plane.get("PositionZUnit"):
            heights[where[2]] = float(plane.attrib["PositionZ"]) * (length_um(1, plane.get("PositionZUnit")) or np.nan)
    z, y, x = (
        length_um(pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um")) for axis in "ZYX"
    )
    if z is None and len(heights) > 1 and sorted(heights) == list(range(int(pixels.get("SizeZ", 0)))):
        z = length_um(even_step([heights[plane] for plane in sorted(heights)]), "um")
    notes = root.findall(f".//{{*}}MapAnnotation[@Namespace='{NAMESPACE}']//{{*}}M")
    return Metadata(
        (z, y, x),
        int(pixels.get("SignificantBits", 0)) or None,
        seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")),
        times,
        {note.attrib["K"]: note.text or "" for note in notes},
    )


def _from_micro_manager(tiff: tifffile.TiffFile) -> Metadata:
    """Its OME-XML is written last, and is missing if the acquisition was cut short."""
    summary = (tiff.micromanager_metadata or {}).get("Summary", {})
    try:
        ome = _from_ome(ElementTree.fromstring(tiff.ome_metadata or ""), 0)
    except (ElementTree.ParseError, IndexError):
        ome = Metadata()
    first = tiff.pages.first.tags.valueof("MicroManagerMetadata") or {}
    pitch = length_um(summary.get("PixelSize_um", first.get("PixelSizeUm")), "um")
    stated = (length_um(summary.get("z-step_um"), "um"), pitch, pitch)
    one_position = summary.get("Positions", 1) in (0, 1)  # the times that were read are the first position's
    return replace(
        ome,
        voxel_um=tuple(own or other for own, other in zip(stated, ome.voxel_um, strict=True)),
        bit_depth=int(summary.get("BitDepth") or 0) or ome.bit_depth,
        interval_s=ome.interval_s or seconds(summary.get("Interval_ms"), "ms"),
        plane_times_s=ome.plane_times_s if one_position else {},
    )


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
