"""The record of a fit: what every format is read into, and what the present one writes.

A record is a tree of `Record` nodes. Its leaves are plain values, arrays, Datasets and declarations.
docs/stored-format.md gives the meaning of each kind and key, and none of them may ever be renamed.
"""

from __future__ import annotations

from typing import Any

from ..model.formula.parsing import DIALECT

FORMAT = 3

_DOMAINS = ("none", "grid", "curvilinear", "sites", "regions", "other")

#: The keys of each kind of `Record`.
RECORD_KEYS = {
    "fit": "datasets blocks shared outcome model parts",
    "block": "name dataset domain own_raster rows footprint responses weights designs "
    "formula family nonlinear coefficient_prior components loadings presence",
    **{f"domain_{name}": "dims" for name in _DOMAINS},
    "rows": "sizes index columns x y factors left_out cells",
    "cells": "starts weights slopes columns x y",
    "presence": "formula components loadings",
    "responses": "values sizes censoring",
    "formula": "text dialect variables constants functions",
    "design": "formula frozen names linearised_at checks",
    "nonlinear": "function jacobian coefficients terms variables",
    "outcome_responses": "",
    "outcome_groups": "order allowance dependence",
    "allowance": "state time_blocks shared autocorrelation inflation",
    "dependence": "inflation shift directions autocorrelation widening",
    "model_blocks": "missing options dataset",
    "model_max_and_smooth": "dataset formulas max_step smooth_step options",
    "max_step": "formula replicates groups approximation center prior dependence",
    "smooth_step": "latent covariates coefficient_prior missing dependence",
    "options": "method integration solver seed progress",
    "part": "fitted_under predictors hyperparameters method marginal_method solver theta coefficients support "
    "accuracy choices monte_carlo_error own_checks",
    "predictor": "prefix spread coefficient_prior components block loadings",
    "coefficient_prior": "names mean basis precision log_determinant proper",
    "hyperparameter": "name setting guess bounds unit",
    "solver": "name seed",
    "theta": "rule values weights log_likelihoods marginals log_evidence mode covariance_root troubles",
    "marginal": "values density",
    "trouble": "message advice",
    "normal_mixture": "weights means variances",
    "support_point": "weight theta pseudo_observations",
    "pseudo_observations": "anchor slope precision",
    "accuracy": "parameters means sds evidence all_sites",
}

#: By kind, the keys that are left out where they do not apply.
OPTIONAL_KEYS = {
    "block": {"own_raster", "presence"},
    "component_besag": {"neighbours"},
    "component_matern": {
        "barrier",
        "within",
        "sd_by",
        "range_by",
        "sd_slope",
        "range_slope",
        "sd_center",
        "range_center",
    },
    "rows": {"cells"},
    "responses": {"censoring"},
    "model_blocks": {"dataset"},
    "part": {"own_checks"},
    "predictor": {"block", "loadings"},
    "hyperparameter": {"unit"},
}

#: By kind and key, the values that this release understands, where a value chooses what it does.
#: Solvers are not here, since they can be added from outside the package.
CHOICES: dict[tuple[str, str], tuple[Any, ...]] = {
    ("formula", "dialect"): tuple(range(1, DIALECT + 1)),
    ("allowance", "state"): ("examined", "declined", "no influence", "no times", "too few"),
    ("options", "method"): ("auto", "laplace", "ep", "nested"),
    ("part", "method"): ("gaussian", "laplace", "ep"),
    ("part", "marginal_method"): ("laplace", "ep", "nested"),
    ("approximation_fitted_spde", "within_cells"): ("rows", "repeats", "places"),
    ("time", "form"): ("time", "date", "cftime"),
}


class Record(dict[str, Any]):
    """One node: a ``kind`` of `RECORD_KEYS`, and a value for each of its keys."""

    def __init__(self, kind: str, /, **entries: Any) -> None:
        super().__init__(entries)
        self.kind = kind

    def updated(self, **entries: Any) -> Record:
        return Record(self.kind, **(self | entries))


class UnknownFeatureError(Exception):
    """A file holds what only a later release can have written. The argument names it."""
