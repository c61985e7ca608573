"""BYM2 on simulated counts in irregular regions, all by default: time, memory and coverage."""

import argparse

import geopandas
import numpy as np
import shapely
from measure import in_own_process, report, timed

import xlgm

SECONDS = {3_000: 5, 70_000: 60}


def regions(count, seed=0, archipelago=False):
    """Voronoi cells, smaller in towns. An archipelago is cut by straits into islands and small groups."""
    rng = np.random.default_rng(seed)
    points, towns = rng.random((count, 2)), rng.random((30, 2))
    points[::3] = (
        towns[rng.integers(30, size=len(points[::3]))] + rng.normal(0, 0.02, points[::3].shape)
    ) % 1
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points), ordered=True))
    cells = shapely.clip_by_rect(cells, 0, 0, 1, 1)
    if archipelago:
        side = np.sqrt(count / 6)
        blocks = np.floor(points * side) / side
        cells = shapely.transform(
            cells, lambda xy: xy + np.repeat(blocks, shapely.get_num_coordinates(cells), 0)
        )
    waves = np.sin(points @ rng.normal(0, 12, (2, 40)) + rng.uniform(0, 2 * np.pi, 40))
    covariate, expected = rng.normal(size=count), rng.lognormal(2, 0.8, count)
    truth = 0.2 * covariate + 0.4 * waves.mean(axis=1) * np.sqrt(80) + rng.normal(0, 0.15, count)
    columns = {"covariate": covariate, "expected": expected, "cases": rng.poisson(expected * np.exp(truth))}
    return geopandas.GeoDataFrame(columns, geometry=cells), truth


def fit_and_map(polygons):
    post = xlgm.from_regions(polygons).lgm.fit("cases ~ covariate", xlgm.Poisson(exposure="expected"))
    return post, post.predict(quantiles=[0.025, 0.975], exceedance=[1])


def run(count, archipelago):
    fit_and_map(regions(200, 1)[0])
    polygons, truth = regions(count, archipelago=archipelago)
    seconds, (post, maps) = timed(lambda: fit_and_map(polygons))
    lower, upper = maps.predictor_quantile.values
    solver = next(line for line in repr(post).splitlines() if "solver:" in line)
    return seconds, np.mean((lower < truth) & (truth < upper)), solver.partition("bym2: ")[2].rstrip(")")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--regions", type=int, nargs="*", default=list(SECONDS))
    for count in parser.parse_args().regions:
        for archipelago in (False, True):
            (seconds, coverage, graph), peak = in_own_process(run, count, archipelago)
            print(graph)
            report("  from polygons to maps", seconds, at_most=SECONDS.get(count), unit="s")
            report("  coverage", coverage, at_least=0.93)
            report("  peak memory", peak, unit="GB")
