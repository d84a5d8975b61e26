"""`acqlive structure`."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from acqlive.cli import options, terminal

if TYPE_CHECKING:
    from acqlive_analysis import StackStructure

MOST_ROWS = 30
CRYSTALS = "Test for crystalline particles"


def structure(
    folder: Annotated[
        Path, Argument(metavar="DIR|TABLE.csv", help="A session folder, or a table with the columns x, y and z.")
    ],
    as_json: options.Json = False,
    z_range: options.ZRange = None,
    y_range: options.YRange = None,
    x_range: options.XRange = None,
    hard_diameter: Annotated[
        list[str] | None,
        Option(
            "--hard-diameter",
            "--diameter",
            metavar="[CHANNEL=]UM",
            help="The diameter of the particles including any undyed shell, in µm. It is needed for particles with "
            "such a shell, and for a table without radii.",
        ),
    ] = None,
    neighbours: Annotated[
        int,
        Option(
            metavar="N",
            help="The number of nearest neighbours that are used for the bond order of each particle.",
            rich_help_panel=CRYSTALS,
        ),
    ] = 12,
    least_bonds: Annotated[
        int,
        Option(
            metavar="N",
            help="A particle is crystalline if it has at least this number of crystalline bonds to its neighbours (see "
            "--least-product).",
            rich_help_panel=CRYSTALS,
        ),
    ] = 7,
    least_product: Annotated[
        float,
        Option(
            metavar="F",
            help="A bond between two neighbours is crystalline if the product of their normalised q6 vectors is larger "
            "than this value.",
            rich_help_panel=CRYSTALS,
        ),
    ] = 0.7,
    interval: options.Interval = None,
    unit: options.Unit = None,
    voxel: options.TableVoxel = None,
    time_unit: options.TimeUnit = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE.csv",
            help="The file for the values of each particle. The default is structure.csv in the session folder. Values "
            "from a table are saved only with this option.",
        ),
    ] = None,
    charts: options.Charts = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Find the crystallites, the contacts between particles, the volume fraction against depth, and S(q)."""
    from acqlive.files.stack_key import series_name
    from acqlive.results.structure import structuring
    from acqlive.results.structure.outcome import by_series

    found = structuring.structure(
        folder,
        region={"z": z_range, "y": y_range, "x": x_range},
        hard_diameter=options.diameters("hard_diameter", hard_diameter) if hard_diameter else None,
        neighbours=neighbours,
        least_bonds=least_bonds,
        least_product=least_product,
        interval=interval,
        unit=unit,
        voxel=voxel,
        time_unit=time_unit,
        out=out,
        charts=charts,
        overwrite=overwrite,
        warn=terminal.warn,
    )
    if as_json:
        terminal.say(json.dumps(found.record()))
        return
    if found.region:
        terminal.say(f"Region: {found.region}")
    for key, series in (all_series := by_series(found.stacks)).items():
        heading = [f"\nAt {series_name(*key)}:"] if len(all_series) > 1 else []
        terminal.say("\n".join([*heading, *_in_words(series)]))
    written = f"Wrote {found.table_path} and {found.pairs_path.name}" if found.pairs_path else None
    terminal.say(f"\n{written or 'To save the values of each particle, give --out FILE.csv.'}")
    if charts:
        terminal.say(f"Wrote {charts}")


def _in_words(series: Sequence["StackStructure"]) -> Iterator[str]:
    from acqlive.results.structure.figures import structure_figures

    if series[1:]:
        shown = series[:: -(1 + (len(series) - 1) // MOST_ROWS)][::-1]
        fractions = [None if each.crystalline_fraction is None else 100 * each.crystalline_fraction for each in shown]
        yield from terminal.table(
            {
                "Stack": [str(each.index) for each in shown],
                "Time (s)": terminal.cells([each.time_s for each in shown], ".5g"),
                "Crystal (%)": terminal.cells(fractions, ".1f"),
                "Crystallite": terminal.cells([each.largest_crystallite for each in shown], "d"),
                "Contacts": terminal.cells([each.mean_contacts for each in shown], ".2f"),
                "± Contacts": terminal.cells([each.mean_contacts_error for each in shown], ".2f"),
            }
        )
        yield f"\nStack {series[-1].index} (the last stack):"
    yield from (f"{name}: {text}" for name, text in structure_figures(series[-1]).items() if text)
