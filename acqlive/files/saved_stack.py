"""One stack of a session: its key, where its voxels are, and its result."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from acqlive.files.session_record import Source
from acqlive.files.stack_key import Channel, StackKey
from acqlive.files.stack_reader import StackFile, open_stack
from acqlive.files.stack_result import StackResult


@dataclass(frozen=True)
class SavedStack:
    """One stack of a session: its place in the experiment, where its voxels are, and its result.

    Attributes
    ----------
    index : int
        Its number in the session, from 0.
    path : Path
        The file, or folder of planes, that holds it.
    position, time_point : int
        From 0. The stacks of one position and one channel form a series.
    channel : str, int or None
        The channel's name. If its file has several and names none, its number; otherwise None.
    series : int or None
        Which of its file's series it is, from 0.
    frame : int
        Which of its file's time points it is, from 0; by default `time_point`.
    voxel_um : tuple of float or None
        The voxel size (z, y, x) in µm, in place of the file's own.
    complete : bool
        Whether its scan ran to the end.
    result : StackResult or None
        None if it was never analysed.
    axes : str or None
        The file's axes, if the user has named them.
    source : Source or None
        What the session records of its file. None if the session itself took the stack.
    saved_only : bool
        Whether its channel has no diameter, and so is not analysed.
    """

    index: int
    path: Path
    time_point: int = 0
    channel: Channel = None
    series: int | None = None
    voxel_um: tuple[float, ...] | None = None
    complete: bool = True
    result: StackResult | None = None
    axes: str | None = None
    position: int = 0
    frame: int = -1
    source: Source | None = field(default=None, repr=False, compare=False)
    saved_only: bool = False

    def __post_init__(self) -> None:
        if self.frame < 0:
            object.__setattr__(self, "frame", self.time_point)

    @property
    def key(self) -> StackKey:
        """Its position, channel and time point together."""
        return StackKey(self.position, self.channel, self.time_point)

    @property
    def order(self) -> tuple[float, ...]:
        """What sorts a series before its times are known. A watched file may arrive after later ones."""
        return self.source.numbers if self.source and self.source.numbers else (self.time_point,)

    def open(self) -> StackFile:
        """Open its file, without reading any voxels yet.

        Returns
        -------
        StackFile
            `read(stack.frame)` gives the voxels.
        """
        channel = self.source.channel if self.source else self.channel
        return open_stack(self.path, channel, self.series, self.voxel_um, axes=self.axes)


def acquired_stack(
    index: int, path: Path, key: StackKey, complete: bool = True, saved_only: bool = False
) -> SavedStack:
    return SavedStack(index, path, complete=complete, frame=0, saved_only=saved_only, **vars(key))


def stack_in_file(index: int, source: Source, path: Path | None = None) -> SavedStack:
    """`path` is where the file is now, if it may have moved."""
    where = {"series": source.series, "voxel_um": source.voxel_um, "axes": source.axes, "frame": source.frame}
    return SavedStack(index, path or Path(source.path), source=source, **where, **vars(source.key))  # type: ignore[arg-type]


def each_frame(sources: Iterable[Source]) -> list[Source]:
    """One for each time point of these files."""
    return [
        source.model_copy(
            update={"frame": frame, "key": replace(source.key, time_point=frame) if frame else source.key}
        )
        for source in sources
        for frame in range(source.frames)
    ]
