"""A lazy 4,000 × 4,000 map of a simulated survey, streamed to a GeoTIFF."""

import argparse
import tempfile

import numpy as np
from measure import in_own_process, report, timed

import xlgm


def stream(side):
    ds = xlgm.tutorial.open_dataset("simulated_survey")
    post = ds.lgm.fit("positive ~ elevation", xlgm.Binomial(trials="examined"))
    fine = {axis: np.linspace(ds[axis][0].item(), ds[axis][-1].item(), side) for axis in ("y", "x")}
    nearest = {
        axis: ds.get_index(axis).get_indexer(values, method="nearest") for axis, values in fine.items()
    }
    target = ds[["elevation"]].chunk().isel(nearest).assign_coords(fine).chunk(500)
    with tempfile.TemporaryDirectory() as folder:
        return timed(lambda: post.predict(target, exceedance=[0.3]).lgm.to_geotiff(f"{folder}/map.tif"))[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=4000)
    side = parser.parse_args().side
    seconds, peak = in_own_process(stream, side)
    report(f"peak memory of a {side:,}² map ({seconds:.0f} s)", peak, at_most=2, unit="GB")
