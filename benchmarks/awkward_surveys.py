"""The time of default fits to simulated sites in far-apart plots, and to a clustered point pattern."""

import numpy as np
import pandas as pd
import xarray as xr
from measure import report, timed
from scipy.spatial.distance import cdist

import xlgm
from xlgm.model.matern import matern_correlation


def plots(centres, side, sites, rng):
    """Square plots, each with its own Matérn field of range 100, and noise of sd 0.2."""
    tables = []
    for centre in centres:
        points = centre + rng.uniform(0, side, (sites // len(centres), 2))
        covariance = matern_correlation(cdist(points, points), 1, 100) + 0.04 * np.eye(len(points))
        values = np.linalg.cholesky(covariance) @ rng.normal(size=len(points))
        tables.append(pd.DataFrame(points, columns=["x", "y"]).assign(value=values))
    return xlgm.from_sites(pd.concat(tables, ignore_index=True), crs=None)


def pattern(events, rng):
    """A log-Gaussian Cox process on the unit square, whose field has sd 1.5 and range 0.08."""
    waves = 2 * np.pi * np.fft.fftfreq(256, 1 / 256)
    field = np.fft.ifft2(
        np.fft.fft2(rng.normal(size=(256, 256))) / (1250 + waves[:, None] ** 2 + waves**2)
    ).real
    rate = np.exp(1.5 * field / field.std()).ravel()
    cells = rng.choice(rate.size, events, p=rate / rate.sum())
    points = (np.column_stack(np.divmod(cells, 256)) + rng.random((events, 2))) / 256
    axis = (np.arange(100) + 0.5) / 100
    return xr.Dataset(coords={"x": axis, "y": axis}).lgm.add_sites(
        pd.DataFrame(points, columns=["x", "y"]), crs=None
    )


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    plots(np.zeros((1, 2)), 500, 900, rng).lgm.fit("value ~ 1")
    even, apart = plots(np.zeros((1, 2)), 1225, 6000, rng), plots(rng.uniform(0, 2e5, (6, 2)), 500, 6000, rng)
    seconds = [timed(lambda ds=ds: ds.lgm.fit("value ~ 1"))[0] for ds in (even, apart)]
    report(
        f"6,000 sites in six plots, over even ones ({seconds[0]:.1f} s)", seconds[1] / seconds[0], at_most=3
    )
    events = pattern(3000, rng)
    report(
        "3,000 clustered events",
        timed(lambda: events.lgm.fit("~ 1", xlgm.PointProcess()))[0],
        at_most=15,
        unit="s",
    )
