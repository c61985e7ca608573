"""Terms from outside the package are placed by the form that they declare, and never dropped."""

import numpy as np
import pytest
from textbook import krige, on_plane, survey

import xlgm
from xlgm import priors as P
from xlgm.solvers import assembly
from xlgm.solvers.terms.base import MarkovTerm, Stencil, Term

TABLE = survey(40)


class Halves(MarkovTerm):
    """One effect for the west and one for the east, with correlation 1/2."""

    name, size, entries = "group", 2, (np.array([0, 1, 1]), np.array([0, 0, 1]))

    def features(self, rows):
        return np.column_stack([rows.x > 0.5, np.ones(rows.size)])

    def values(self, theta):
        return np.array([4, -2, 4]) / 3

    def log_determinant(self, theta):
        return np.log(4 / 3)

    def stencil(self, theta, features):
        return Stencil(features[:, :1].astype(int), features[:, 1:])


class Formless(Term):
    name, features = "group", Halves.features


def fit_with(term, monkeypatch):
    monkeypatch.setattr(assembly, "bind", lambda *arguments: [term])
    latent = [xlgm.IID("group", sd=1)]
    return on_plane(TABLE).lgm.fit("value ~ 1", xlgm.Gaussian(0.3), latent, coefficient_prior=P.Normal(0, 2))


def test_a_new_markov_term_joins_the_sparse_core(monkeypatch):
    east = (TABLE.x > 0.5).to_numpy()
    mean, _, evidence = krige(4.5 + 0.5 * (east[:, None] == east), len(TABLE), TABLE.value, 0.09)
    post = fit_with(Halves(), monkeypatch)
    assert post.log_evidence == pytest.approx(evidence)
    np.testing.assert_allclose(post.predict("sites").predictor_mean, mean)


def test_a_term_without_a_form_is_refused(monkeypatch):
    with pytest.raises(TypeError, match="declares no form"):
        fit_with(Formless(), monkeypatch)
