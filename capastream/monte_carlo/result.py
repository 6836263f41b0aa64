"""What a sweep gives: its rows, as a table, a CSV file or a picture."""

import csv
import io
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from capastream.io.files import save
from capastream.monitor.plots import picture_bytes, save_figure
from capastream.monte_carlo.figure import draw_sweep
from capastream.monte_carlo.rows import ANGLES, Row, overall, repeatable


@dataclass(frozen=True, repr=False)
class Sweep:
    """The result of `sweep`. It prints as a table, and a notebook shows it as a picture.

    Attributes
    ----------
    rows : list of dict
        One for each value, array, method and source, and one with the `source` "all" if there are
        several. The keys are the CSV file's columns, such as `azimuth_rmse_deg`, `azimuth_crlb_deg`
        and `resolution`, and also `seconds`, the method's median time in a trial. What does not
        exist, such as a singular bound, is None.
    overall : list of dict
        Only the rows over all sources, or those of the only source.
    """

    rows: list[Row]

    @property
    def overall(self) -> list[Row]:
        return overall(self.rows)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the rows as CSV, with six significant digits."""
        rows, text = list(map(repeatable, self.rows)), io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(rows[0])
        writer.writerows([_text(value, ".6g", "") for value in row.values()] for row in rows)
        save(Path(path), text.getvalue().encode(), overwrite)

    def plot(self, path: str | PathLike[str] | None = None, *, overwrite: bool = False) -> Any:
        """A Matplotlib figure of the `overall` rows, which is also saved if there is a `path`."""
        figure = draw_sweep(self.rows)
        if path is not None:
            save_figure(figure, Path(path), overwrite)
        return figure

    def _repr_png_(self) -> bytes:
        """What a notebook shows."""
        return picture_bytes(self.plot(), "png")

    def __repr__(self) -> str:
        cells = [self._cells(row) for row in self.rows]
        lines = [list(cells[0]), *(list(each.values()) for each in cells)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)

    def _cells(self, row: Row) -> dict[str, str]:
        """The main columns, by their headings."""
        cells = {} if row["vary"] is None else {row["vary"]: _text(row["value"], "g")}
        if self.rows[-1]["array"] == "spda":
            cells["array"] = row["array"]
        cells |= {"method": row["method"], "source": str(row["source"])}
        for angle in ANGLES:
            if self.rows[0][f"{angle}_deg"] is not None:
                rmse, low, high, bound = (
                    _text(row[f"{angle}_{name}_deg"], ".3g")
                    for name in ("rmse", "rmse_low", "rmse_high", "crlb")
                )
                cells[f"{angle} RMSE/deg (95 %)"] = f"{rmse} ({low}, {high})"
                cells[f"{angle[:2]} CRLB/deg"] = bound
        cells["resolution"] = _text(row["resolution"], ".3f")
        cells["right count"] = _text(row["right_count"], ".3f")
        cells["missed"] = str(row["missed"])
        return cells


def _text(value: Any, number_format: str, absent: str = "-") -> str:
    if value is None:
        return absent
    return format(value, f"z{number_format}") if isinstance(value, float) else str(value)
