"""Simulated regions, and the covariances of Besag's model and BYM2 on them, written out."""

import geopandas
import numpy as np
import shapely
from scipy.sparse.csgraph import connected_components


def voronoi(count, seed=0):
    """Irregular polygons that tile the unit square."""
    points = shapely.multipoints(np.random.default_rng(seed).random((count, 2)))
    cells = shapely.get_parts(shapely.voronoi_polygons(points, ordered=True))
    return shapely.intersection(cells, shapely.box(0, 0, 1, 1))


def squares(columns, rows, west=0.0, south=0.0):
    y, x = np.indices((rows, columns)).reshape(2, -1)
    return shapely.box(west + x, south + y, west + x + 1, south + y + 1)


def archipelago(seed=0):
    """A mainland of 20 with an enclave, a block of six, a chain of four, a pair and two islands, shuffled."""
    mainland = shapely.transform(voronoi(20, seed), lambda points: 5 * points)
    enclave = shapely.point_on_surface(mainland[0]).buffer(0.05)
    mainland[0] = mainland[0].difference(enclave)
    others = [
        squares(3, 2, 6),
        squares(4, 1, 6, 3),
        squares(1, 2, 11),
        squares(1, 1, 11, 3),
        squares(1, 1, 6, 5),
    ]
    return np.random.default_rng(seed).permutation(np.concatenate([mainland, [enclave], *others]))


def districts(shapes=None, seed=0, crs=None):
    """Polygons with a code, a covariate, a Gaussian value and counts."""
    shapes, rng = archipelago() if shapes is None else shapes, np.random.default_rng(seed)
    centres = shapely.get_coordinates(shapely.centroid(shapes))
    z, expected = rng.normal(size=len(shapes)), rng.uniform(5, 30, len(shapes))
    truth = 0.3 * z + 0.5 * np.sin(4 * (centres / np.ptp(centres, axis=0).max()).sum(axis=1))
    columns = {
        "code": [f"{number + 101:05d}" for number in range(len(shapes))],
        "z": z,
        "value": truth + rng.normal(0, 0.3, len(shapes)),
        "expected": expected,
        "cases": rng.poisson(expected * np.exp(truth)),
    }
    return geopandas.GeoDataFrame(columns, geometry=shapes, crs=crs)


def touching(shapes):
    """The adjacency matrix of polygons with exact common borders."""
    shapes = np.asarray(shapes)
    return shapely.intersects(shapes[:, None], shapes) & ~np.eye(len(shapes), dtype=bool)


def besag_covariance(adjacency, scaled=False):
    covariance, labels = np.eye(len(adjacency)), connected_components(adjacency)[1]
    for members in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        if len(members) > 1:
            links = 1.0 * adjacency[np.ix_(members, members)]
            block = np.linalg.pinv(np.diag(links.sum(axis=1)) - links, 1e-10, hermitian=True)
            covariance[np.ix_(members, members)] = block / (
                np.exp(np.log(block.diagonal()).mean()) if scaled else 1
            )
    return covariance


def bym2_covariance(adjacency, sd, share):
    return sd**2 * (share * besag_covariance(adjacency, True) + (1 - share) * np.eye(len(adjacency)))
