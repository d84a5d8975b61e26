"""Which reader a file or folder needs; or what it is, and how to convert it, if there is none."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
from acqlive.files.formats.series import Reader
from acqlive.files.formats.zipped import unpacked

STACK_READERS: dict[str, Reader] = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk"), tiff),  # type: ignore[dict-item]
    ".npy": npy,
    ".nd2": nikon_nd2,
    ".czi": zeiss_czi,
    ".lif": leica_lif,
    ".oib": olympus_oib,
    ".oif": olympus_oib,
    ".ims": imaris,
}
ARCHIVES = (".zip", ".ozx")
STACK_SUFFIXES = (*STACK_READERS, *ARCHIVES)
_HDF5 = b"\x89HDF"
_BY_FIRST_BYTES: dict[bytes, Reader] = {
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), tiff),  # type: ignore[dict-item]
    b"ZISR": zeiss_czi,
    b"\x93NUM": npy,
    b"\x89PNG": picture,
    _HDF5: imaris,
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
        ".gif .avi .mov .mp4": "a film",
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
    return f"{path} is in no format that acqlive reads. If it holds a stack, export that as OME-TIFF."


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
def reading(path: Path) -> Iterator[tuple[Reader, Path]]:
    """The reader, and the path to give it. Whatever goes wrong meanwhile becomes a `FileError`."""
    try:
        path.stat()
        if path.suffix.lower() in ARCHIVES and path.is_file():
            with unpacked(path) as content:
                yield _reader(content)
        else:
            yield _reader(path)
    except (FileError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise FileError(f"Cannot read {path}: {error.strerror or error}.") from error
    except Exception as error:  # a damaged file can make a parser raise anything
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise FileError(
            f"{path} is truncated, damaged or not what its name says ({cause}). Copy or export it again."
        ) from error


def _reader(path: Path) -> tuple[Reader, Path]:
    """A file's first bytes count for more than its name."""
    if path.name in (*ome_zarr.MARKERS, ".zattrs", ndtiff.INDEX) or path.name.endswith(".companion.ome"):
        path = path.parent
    if path.is_dir():
        if is_zarr(path):
            return ome_zarr, path
        one_set = ndtiff.first_file(path) or _one_set_in(path)
        return (tiff, one_set) if one_set else (plane_folder, path)
    if is_other_format(path):
        raise FileError(not_read(path))
    with path.open("rb") as file:
        first_bytes = file.read(4)
    suffix = path.suffix.lower()
    if suffix == ".ims" and first_bytes != _HDF5:
        raise FileError(f"{path} is no Imaris file of version 5.5 or later, which acqlive reads. {_BY_BIO_FORMATS}")
    if reader := _BY_FIRST_BYTES.get(first_bytes) or (plane_folder.READERS | STACK_READERS).get(suffix):
        return reader, path
    raise FileError(not_read(path))


def _one_set_in(folder: Path) -> Path | None:
    """The first TIFF of a folder, if all of them make up one OME-TIFF or one stack of Micro-Manager's."""
    files = [file for file in plane_folder.plane_files(folder) if file.suffix.lower() in (".tif", ".tiff")]
    if not files:
        return None
    found = tiff.describe(files[0]) if ".ome" in files[0].name.lower() else []
    with suppress(FileError):  # it may be a stray file, which the planes' reader passes over
        found = found or tiff.describe(files[0])
    members = {name for series in found for name in series.files or [files[0].name]}
    single_plane = not any(set(series.axes) - set("YXSC") for series in found)
    return files[0] if members == {file.name for file in files} and not single_plane else None
