"""Which reader a file or folder needs; or what it is, and how to convert it, if there is none."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from acqlive.errors import FileError
from acqlive.files.formats import (
    imaris,
    leica_lif,
    ndtiff,
    nikon_nd2,
    npy,
    olympus_oib,
    ome_zarr,
    picture,
    plane_folder,
    tiff,
    zeiss_czi,
)
from acqlive.files.formats.parsed import Parsed, parsed
from acqlive.files.formats.series import Array, Indices, Reader, reading
from acqlive.files.formats.zipped import unpacked

STACK_READERS: dict[str, Reader] = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk"), tiff.parse),
    ".npy": npy.parse,
    ".nd2": nikon_nd2.parse,
    ".czi": zeiss_czi.parse,
    ".lif": leica_lif.parse,
    ".oib": olympus_oib.parse,
    ".oif": olympus_oib.parse,
    ".ims": imaris.parse,
}
ARCHIVES = (".zip", ".ozx")
STACK_SUFFIXES = (*STACK_READERS, *ARCHIVES)
_HDF5 = b"\x89HDF"
_BY_FIRST_BYTES: dict[bytes, Reader] = {
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), tiff.parse),
    b"ZISR": zeiss_czi.parse,
    b"\x93NUM": npy.parse,
    b"\x89PNG": picture.parse,
    _HDF5: imaris.parse,
}
_BY_BIO_FORMATS = "Open it in Fiji and export it with Bio-Formats as OME-TIFF, or run `bfconvert` on it."
_OTHERS = {
    _BY_BIO_FORMATS: {
        ".oir": "an Olympus OIR file",
        ".vsi": "an Olympus cellSens file",
        ".zvi": "a Zeiss AxioVision file",
        ".lei .lof .xlef .xlif": "a Leica file other than LIF",
        ".dv .r3d": "a DeltaVision file",
        ".ics .ids": "an ICS file",
        ".pic": "a Bio-Rad PIC file",
        ".sld .sldy": "a SlideBook file",
        ".obf .msr": "an Imspector file",
        ".mrc": "an MRC file",
        ".nrrd .nhdr": "an NRRD file",
        ".nii": "a NIfTI file",
        ".dcm": "a DICOM file",
        ".fits": "a FITS file",
        ".gif .avi .mov .mp4": "a video",
    },
    "Load its stack in Python, and pass the array to acqlive.locate, or save it with numpy.save.": {
        ".h5 .hdf5 .hdf": "an HDF5 file",
        ".mat": "a MATLAB file",
        ".npz": "a NumPy archive",
        ".raw .bin": "raw data with no header",
    },
    "Unpack it first.": {".gz .tgz .bz2 .xz .tar .7z .rar": "an archive other than ZIP"},
}


def not_read(path: Path) -> str:
    """What a file of another format is, and what to do with it."""
    for mend, kinds in _OTHERS.items():
        for suffixes, kind in kinds.items():
            if path.suffix.lower() in suffixes.split():
                return f"{path} is {kind}, which acqlive does not read. {mend}"
    return f"{path} is not in a format that acqlive reads. If it contains a stack, export the stack as OME-TIFF."


def is_other_format(path: Path) -> bool:
    """Whether it may hold images, in a format that is known by name alone."""
    return any(path.suffix.lower() in suffixes.split() for kinds in _OTHERS.values() for suffixes in kinds)


def is_zarr(folder: Path) -> bool:
    return any((folder / marker).exists() for marker in ome_zarr.MARKERS)


def files_of(path: Path) -> list[Path]:
    """Those that hold the stacks of a file or a folder; none if it looks like neither."""
    if not path.is_dir():
        return [path] if path.suffix.lower() in STACK_SUFFIXES else []
    if is_zarr(path):
        return sorted(file for file in path.rglob("*") if file.is_file())
    if path.name.endswith(".oif.files") or (path / "session.json").exists():
        return []
    return [file for folder in plane_folder.folders_of_planes(path) for file in plane_folder.plane_files(folder)]


@contextmanager
def contents(path: Path, wanted: tuple[str, int, Indices] | None = None) -> Iterator[Parsed]:
    """What a file or folder holds; see `parsed`. Whatever goes wrong meanwhile becomes a `FileError`."""
    is_archive = path.suffix.lower() in ARCHIVES
    with reading(path), unpacked(path) if is_archive and path.is_file() else nullcontext(path) as source:
        stands_for_its_folder = source.name in (*ome_zarr.MARKERS, ".zattrs", ndtiff.INDEX) or source.suffix == ".ome"
        yield parsed(source.parent if stands_for_its_folder and source.is_file() else source, _parse, wanted)


def _parse(path: Path) -> list[Array]:
    """A file's first bytes count for more than its name."""
    if path.is_dir():
        if is_zarr(path):
            return ome_zarr.parse(path)
        first = ndtiff.first_file(path)
        return tiff.parse(first) if first else _one_set_in(path) or plane_folder.parse(path)
    if is_other_format(path):
        raise FileError(not_read(path))
    with path.open("rb") as file:
        first_bytes = file.read(4)
    suffix = path.suffix.lower()
    if suffix == ".ims" and first_bytes != _HDF5:
        raise FileError(
            f"{path} is not an Imaris file of version 5.5 or later. acqlive reads only those versions. "
            f"{_BY_BIO_FORMATS}"
        )
    if reader := _BY_FIRST_BYTES.get(first_bytes) or (plane_folder.READERS | STACK_READERS).get(suffix):
        return reader(path)
    raise FileError(not_read(path))


def _one_set_in(folder: Path) -> list[Array]:
    """Those of a folder's TIFFs, if all of them make up one OME-TIFF or one stack of Micro-Manager's."""
    files = [file for file in plane_folder.plane_files(folder) if file.suffix.lower() in (".tif", ".tiff")]
    if not files:
        return []
    # Unless its name says OME, it may be a stray file, which the planes' reader passes over.
    with nullcontext() if ".ome" in files[0].name.lower() else suppress(FileError), reading(files[0]):
        found = tiff.parse(files[0])
        single_plane = not any(set(array.series.axes) - set("YXSC") for array in found)
        if set(found[0].series.files or [files[0].name]) == {file.name for file in files} and not single_plane:
            return found
    return []
