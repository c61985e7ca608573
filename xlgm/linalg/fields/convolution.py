"""Sums of a correlation over weighted nodes, at every point of a lattice, by FFT."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...errors import InputError
from .lattice import Correlation, Lattice

# Points and nodes are both taken in tiles of this side, which bounds a transform at 134 MB.
_TILE = 2048
_BATCH_CELLS = 2**19


class _TileProduct(NamedTuple):
    """One tile of nodes (``members``, within ``span`` of ``corner``), a ``window`` of points, and their FFT's shape."""

    members: np.ndarray
    window: tuple[slice, slice]
    corner: np.ndarray
    span: np.ndarray
    padded: tuple[int, int]


def _checked(nodes: np.ndarray) -> np.ndarray:
    nodes = np.asarray(nodes)
    if nodes.shape[1:] != (2,) or (nodes.size and nodes.dtype.kind not in "iu"):
        raise InputError(f"nodes must be integers of shape (k, 2), not {nodes.dtype} of shape {nodes.shape}.")
    return nodes.astype(np.int64)


def _tile_products(lattice: Lattice, nodes: np.ndarray) -> Iterator[_TileProduct]:
    if len(nodes) == 0:
        return
    tiles = (nodes - nodes.min(axis=0)) // _TILE
    tile = np.ravel_multi_index(tuple(tiles.T), tiles.max(axis=0) + 1)
    order = np.argsort(tile, kind="stable")
    rows, columns = ([slice(i, min(i + _TILE, n)) for i in range(0, n, _TILE)] for n in lattice.shape)
    for members in np.split(order, np.flatnonzero(np.diff(tile[order])) + 1):
        corner, span = nodes[members].min(axis=0), np.ptp(nodes[members], axis=0)
        for window in product(rows, columns):
            lengths = span + [part.stop - part.start for part in window]
            height, width = (fft.next_fast_len(int(length), real=True) for length in lengths)
            yield _TileProduct(members, window, corner, span, (height, width))


def convolve(
    correlation: Correlation, lattice: Lattice, nodes: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """``sum_j correlation(|point - node_j|) * weights[j]`` at all points, exact up to rounding.

    Parameters
    ----------
    nodes
        (k, 2) row and column indices, which may repeat or lie outside the lattice.
    weights
        (k, r), for a result of shape (n, r).
    """
    nodes, weights = _checked(nodes), np.asarray(weights, dtype=float)
    if weights.ndim != 2 or len(weights) != len(nodes):
        raise InputError(f"weights must have shape ({len(nodes)}, r), not {weights.shape}.")
    sums = np.zeros((weights.shape[1], *lattice.shape))
    for members, window, corner, span, (height, width) in _tile_products(lattice, nodes):
        lags = [
            np.arange(part.start - extra, part.stop) - at for part, at, extra in zip(window, corner, span)
        ]
        spectrum = fft.rfft2(lattice.correlations(correlation, *lags), (height, width))
        row, column = (nodes[members] - corner).T
        # Rows without nodes, and rows that are cropped, are not transformed.
        occupied, row = np.unique(row, return_inverse=True)
        batch = max(1, _BATCH_CELLS // (height * width))
        for start in range(0, len(sums), batch):
            part = weights[members, start : start + batch].T
            image = np.zeros((len(part), len(occupied), width))
            np.add.at(image, (np.arange(len(part))[:, None], row, column), part)
            transform = np.zeros((len(part), *spectrum.shape), complex)
            transform[:, occupied] = fft.rfft(image)
            transform = fft.fft(transform, axis=1, overwrite_x=True)
            transform *= spectrum
            transform = fft.ifft(transform, axis=1, overwrite_x=True)[:, span[0] : len(lags[0])]
            sums[start : start + batch, *window] += fft.irfft(transform, width)[..., span[1] : len(lags[1])]
    return sums.reshape(len(sums), lattice.size).T


def convolution_seconds(lattice: Lattice, nodes: np.ndarray, r: int) -> float:
    """Roughly how long `convolve` takes on one core, for ``r`` columns of weights."""
    cells = np.array([np.prod(pair.padded) for pair in _tile_products(lattice, _checked(nodes))], dtype=float)
    return float(np.sum(3e-4 + cells * (2e-8 + 7e-10 * (r + 0.5) * np.log2(cells))))
