"""xlgm's figures beside published and exact ones, as the Markdown tables of docs/accuracy.md.

    python benchmarks/accuracy.py DATA [--draws 750] [--tables rongelap loaloa gambia small-counts]

DATA is the folder with rongelap.csv, loaloa.csv, gambia.csv, small_counts.csv and binary.csv.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import xlgm
from xlgm import priors as P


def show(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)


def with_sd(mean, sd):
    return f"{float(mean):.3g} ({float(sd):.3g})"


def rongelap(options):
    ds = xlgm.from_sites(options.data / "rongelap.csv", x="x", y="y", crs=None)

    def fit(**field):
        family, latent = xlgm.Poisson(exposure="time"), [xlgm.Exponential(**field)]
        return ds.lgm.fit("counts ~ 1", family, latent, coefficient_prior=P.Normal(1.5, 1), method="laplace")

    summary = fit(sd=P.Uniform(0.2, 1), scale=P.Uniform(50, 350)).summary()
    dense = ["1.8137 (0.1123)", "0.599 (0.0763)", "136.5 (47.8)"]
    ours = [f"{row['mean']:.4g} ({row['sd']:.3g})" for _, row in summary.iterrows()]
    show(["Mean (sd)", "Dense implementation", "xlgm"], zip(summary.index, dense, ours))
    fixed = fit(sd=0.6, scale=142)
    accepted, weighted = fixed.mcmc(1000, chains=2).attrs, fixed.importance_sample(10_000).attrs
    show(
        ["At sd 0.6 and scale 142", "Eidsvik and Rue", "Dense implementation", "xlgm"],
        [
            ["Proposals accepted", "about 70%", "90%", f"{accepted['acceptance_rate']:.1%}"],
            ["Effective share of draws", "about 75%", "97%", f"{weighted['effective_size'] / 10_000:.1%}"],
            ["Pareto k", "", "", f"{weighted['pareto_k']:.2f}"],
        ],
    )


def loaloa(options):
    table = pd.read_csv(options.data / "loaloa.csv")
    km = table.elevation / 1000
    table = table.assign(
        low=km * (km < 0.65),
        middle=km * km.between(0.65, 1, "left"),
        high=km * km.between(1, 1.3, "left"),
        ndvi_max=table.ndvi_max.clip(upper=0.8),
    )
    field = xlgm.Exponential(sd=P.Flat(on="variance"), scale=P.Uniform(0.1, 1.4))
    post = xlgm.from_sites(table, x="lon", y="lat", crs=None).lgm.fit(
        "infected ~ low + middle + high + ndvi_max + ndvi_sd",
        xlgm.Binomial(trials="examined"),
        [field, xlgm.Nugget(ratio=0.4)],
        coefficient_prior=P.Flat(),
        method="laplace",
    )
    summary = post.summary().rename({"field.sd": "field.sd²"})
    sd = summary.loc["field.sd²"].copy()
    summary.loc["field.sd²"] = sd**2 + [sd["sd"] ** 2, 0, 0, 0, 0]
    published = zip(
        [-14.17, 2.28, 1.62, 0.81, 14.09, 0.71, 0.72, 0.55],
        [-18.58, 1.07, 0.90, 0.17, 8.00, -9.68, 0.50, 0.25],
        [-9.76, 3.49, 2.34, 1.45, 20.17, 11.10, 1.02, 1.08],
    )
    interval, ours = "{:.2f} ({:.2f}, {:.2f})".format, summary[["mean", "lower", "upper"]].to_numpy()
    rows = [
        [name, interval(*one), interval(*other)] for name, one, other in zip(summary.index, published, ours)
    ]
    show(["Mean (95% interval)", "Evangelou", "xlgm"], rows)


def gambia(options):
    table, vague = pd.read_csv(options.data / "gambia.csv"), P.InverseGamma(0.01, 0.01, on="variance")
    table = table.assign(x=table.x / 1000, y=table.y / 1000, untreated=table.netuse * (1 - table.treated))
    post = xlgm.from_sites(table, x="x", y="y", crs=None).lgm.fit(
        "pos ~ age + untreated + treated + green + phc + C(area)",
        "binomial",
        [xlgm.Exponential(sd=vague, scale=P.Uniform(1.5, 21.5)), xlgm.Nugget(sd=vague)],
        coefficient_prior=P.Flat(),
        method="laplace",
    )
    published = [-0.073, 0.00066, -0.362, -0.683, -0.0133, -0.328, -0.694, -0.782, 0.655, 0.976, "", "", ""]
    dense = map(
        with_sd,
        [-0.136, 0.00066, -0.362, -0.692, -0.012, -0.325, -0.688, -0.785, 0.63, 0.914, 0.953, 9.57, 0.23],
        [1.474, 0.00012, 0.16, 0.2, 0.0318, 0.23, 0.791, 0.831, 0.917, 0.874, 0.208, 5.21, 0.119],
    )
    summary = post.summary()
    ours = map(with_sd, summary["mean"], summary["sd"])
    show(
        ["Mean (sd)", "Evangelou", "Dense implementation", "xlgm"], zip(summary.index, published, dense, ours)
    )


def small_counts(options):
    exact = {"small_counts": ["1.16 (0.30)", "0.245 (0.144)"], "binary": ["2.68 (0.74)", "0.165 (0.125)"]}
    field = xlgm.Exponential(sd=P.Uniform(0.2, 4), scale=P.Uniform(0.03, 0.6))
    names, draws = ["field.sd", "field.scale"], ["chain", "draw"]
    for name, figures in exact.items():
        ds, found = xlgm.from_sites(options.data / f"{name}.csv", x="x", y="y", crs=None), {}
        for method in ("laplace", "nested", "ep", "auto"):
            post = ds.lgm.fit(
                "positive ~ 1",
                xlgm.Binomial("examined"),
                [field],
                coefficient_prior=P.Normal(0, 3),
                method=method,
            )
            sites = post.predict("sites")
            found[method] = (
                post.summary().loc[names, ["mean", "sd"]].values,
                sites.predictor_mean,
                sites.predictor_sd,
            )
        tree = post.mcmc(options.draws, chains=2)
        sample = tree.posterior
        found[f"mcmc, effective size {tree.attrs['effective_size']:.0f}"] = (
            [(sample[name].mean(), sample[name].std()) for name in names],
            sample.predictor.mean(draws),
            sample.predictor.std(draws),
        )
        rows = [["exact", *figures, "", ""]]
        for method, (theta, mean, sd) in found.items():
            errors = (mean - ds.exact_predictor_mean) / ds.exact_predictor_sd, sd / ds.exact_predictor_sd - 1
            off, wide = (float(np.sqrt((error**2).mean())) for error in errors)
            rows.append([method, *(with_sd(*moments) for moments in theta), f"{off:.3f}", f"{wide:.1%}"])
        show([f"{name}.csv", *names, "Error of the means", "Error of the sds"], rows)


if __name__ == "__main__":
    tables = {"rongelap": rongelap, "loaloa": loaloa, "gambia": gambia, "small-counts": small_counts}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--draws", type=int, default=750, help="in each of two chains")
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    arguments = parser.parse_args()
    for table in arguments.tables:
        tables[table](arguments)
