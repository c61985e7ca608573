"""The iterative solver on a simulated raster: iterations, seconds and peak memory.

python benchmarks/iterative.py --side 3000
python benchmarks/iterative.py --side 500 --field matern --direct
"""

import argparse
import time

import numpy as np
import xarray as xr
from measure import peak_memory
from scipy import fft

import xlgm

NOISE = 0.5


def raster(side, field, missing):
    """Noisy values of a field, drawn in the cosine basis of the lattice's Laplacian; and the truth."""
    rng, waves = np.random.default_rng(0), 4 * np.sin(np.pi * np.arange(side) / (2 * side)) ** 2
    eigenvalues, kappa = np.add.outer(waves, waves), np.sqrt(8) / 20
    eigenvalues[0, 0] = np.inf
    sds = (
        0.3 / np.sqrt(eigenvalues)
        if field == "besag"
        else np.sqrt(4 * np.pi) * kappa / (kappa**2 + eigenvalues)
    )
    truth = 1 + fft.idctn(sds * rng.standard_normal((side, side)), norm="ortho")
    values = np.where(rng.random(truth.shape) < missing, np.nan, rng.normal(truth, NOISE))
    cells = np.arange(side, dtype=float)
    return xr.Dataset({"value": (("y", "x"), values)}, {"y": cells, "x": cells}), truth.astype("f")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1000)
    parser.add_argument("--field", choices=["besag", "matern"], default="besag")
    parser.add_argument("--missing", type=float, default=0.1, help="the share of cells with no value")
    parser.add_argument("--known-noise", action="store_true", help="do not estimate the noise's sd")
    parser.add_argument("--direct", action="store_true", help="compare with the direct solver")
    options = parser.parse_args()
    ds, truth = raster(options.side, options.field, options.missing)
    latent = xlgm.Besag() if options.field == "besag" else xlgm.Matern(approximation=xlgm.SPDE(1.0))
    family, found = xlgm.Gaussian(sd=NOISE if options.known_noise else None), []
    for solver in ["iterative", *["direct"] * options.direct]:
        start = time.perf_counter()
        post = ds.lgm.fit("value ~ 1", family, [latent], solver=solver)
        fitted = time.perf_counter()
        print(post, flush=True)
        maps = post.predict()
        mean, sd = maps.predictor_mean.values, maps.predictor_sd.values
        peak = peak_memory()
        print(
            f"{solver}: fit {fitted - start:.1f} s, map {time.perf_counter() - fitted:.1f} s, peak {peak:.2f} GB"
        )
        print(f"95% intervals cover {np.mean(np.abs(mean - truth) < 1.96 * sd):.3f}")
        if solver == "iterative":
            counts = post._fitted.parts[0].solver.core.iterations
            print(f"{len(counts)} solves for means, of {min(counts)} to {max(counts)} iterations")
        found.append((mean, sd))
    if options.direct:
        (mean, sd), (exact_mean, exact_sd) = found
        print(f"at worst, means differ by {np.abs((mean - exact_mean) / exact_sd).max():.4f} sd", end=" ")
        print(f"and sds by {np.abs(sd / exact_sd - 1).max():.2%}")


if __name__ == "__main__":
    main()
