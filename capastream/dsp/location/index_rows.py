"""Sets of numbers as the rows of one array, each padded on the right with -1."""

from collections.abc import Sequence

import numpy as np


def padded(rows: Sequence[Sequence[int]]) -> np.ndarray:
    width = max([1, *map(len, rows)])
    return np.array([[*row, *[-1] * (width - len(row))] for row in rows], int).reshape(-1, width)


def packed(rows: np.ndarray) -> np.ndarray:
    """Each in descending order, with no more padding than is needed."""
    return -np.sort(-rows)[:, : (rows >= 0).sum(axis=1).max(initial=1)]


def looked_up(values: np.ndarray, rows: np.ndarray, padding: float = -1) -> np.ndarray:
    return np.append(values, padding)[rows]


def incidence(rows: np.ndarray, count: int) -> np.ndarray:
    """Whether each row has each of the numbers below `count`."""
    table = np.zeros((len(rows), count + 1), bool)
    table[np.arange(len(rows))[:, None], rows] = True
    return table[:, :-1]


def renumbered(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers that occur, and the rows as indices into those."""
    used = np.unique(rows[rows >= 0])
    return used, packed(np.where(rows >= 0, used.searchsorted(rows), -1))


def distinct(parts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the rows of all `parts`: as `np.unique`, with the index and the inverse."""
    rows, top = np.full((sum(map(len, parts)), max(part.shape[1] for part in parts)), -1), 0
    for part in parts:
        rows[top : top + len(part), : part.shape[1]] = part
        top += len(part)
    rows = np.ascontiguousarray(packed(rows))
    names = rows.view(f"V{rows.itemsize * rows.shape[1]}")[:, 0]
    _, firsts, inverse = np.unique(names, return_index=True, return_inverse=True)
    return rows[firsts], firsts, inverse
