"""The numbers behind a chart, as CSV."""

import pandas as pd

from acqlive.results.charts import Chart


def csv_of(chart: Chart) -> bytes:
    """It has to have a curve."""
    curves = [
        pd.DataFrame({"curve": each.name, chart.x_label: each.x, chart.y_label: each.y}).assign(
            **({} if each.errors is None else {"Standard error": each.errors})
        )
        for each in chart.curves
    ]
    text = pd.concat(curves).to_csv(index=False, float_format="%.6g", lineterminator="\n")
    return text.encode("utf-8-sig")  # the mark tells a spreadsheet how to read µ
