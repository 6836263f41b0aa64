"""A table of responses from a CSV file: a row for each direction, and two columns a node."""

import re
from pathlib import Path

import numpy as np

from capastream.arrays.pattern import ResponseTable
from capastream.arrays.positions_csv import read_numbers
from capastream.errors import InputError
from capastream.textfile import naming, read_text


def load_response(path: Path, nodes: int) -> ResponseTable:
    with naming(path):
        heading, table = read_numbers(read_text(path))
        if (angles := table.shape[1] - 2 * nodes) not in (1, 2):
            raise InputError(
                f"has {table.shape[1]} columns; give the azimuth, perhaps the elevation, and two "
                f"for each of the {nodes} nodes"
            )
        first, second = table[:, angles::2], table[:, angles + 1 :: 2]
        if re.search("phase", heading, re.IGNORECASE):
            sizes = 10 ** (first / 20) if re.search("db", heading, re.IGNORECASE) else first
            values = sizes * np.exp(1j * np.radians(second))
        elif re.search(r"(?<![a-z])im", heading, re.IGNORECASE):
            values = first + 1j * second
        else:
            raise InputError(
                "needs a header that names each node's columns: re0, im0, … or gain_db0, "
                "phase_deg0, …"
            )
        azimuths, columns = np.unique(table[:, 0], return_inverse=True)
        elevations, rows = np.unique(table[:, angles - 1] * (angles - 1), return_inverse=True)
        if (
            not len(set(zip(columns, rows, strict=True)))
            == len(table)
            == (len(azimuths) * len(elevations))
        ):
            raise InputError(
                f"has {len(table)} rows, but needs one for each pair of its {len(azimuths)} "
                f"azimuths and {len(elevations)} elevations"
            )
        grid = np.empty((len(azimuths), len(elevations), nodes), complex)
        grid[columns, rows] = values
        return ResponseTable(azimuths, elevations, grid)
