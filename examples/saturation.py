"""A non-linear predictor on simulated counts: vegetation raises the rate, but only up to a ceiling."""

import numpy as np
from scipy.special import logit

import xlgm
from xlgm.priors import Normal


def saturating(vegetation, ceiling, log_half):
    return ceiling * vegetation / (np.exp(log_half) + vegetation)


ds = xlgm.tutorial.open_dataset("simulated_survey")
ds["vegetation"] = 10 * (ds.vegetation - ds.vegetation.min()) / (ds.vegetation.max() - ds.vegetation.min())
at_sites = ds.sel(x=ds.site_x, y=ds.site_y, method="nearest")
log_rate = 1 + saturating(at_sites.vegetation, 4, np.log(2)) + 0.1 * logit(at_sites.true_prevalence)
ds["count"] = "site", np.random.default_rng(0).poisson(np.exp(log_rate))

effect = xlgm.NonLinear(saturating, {"ceiling": Normal(2, 3), "log_half": Normal(1, 1)})
post = ds.lgm.fit("count ~ 1", "poisson", predictor=effect)
print(post)
print(f"\nSimulated with ceiling 4 and log_half {np.log(2):.2f}.")
