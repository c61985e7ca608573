"""Where the solver holds each term: in its core or on its border, by the form that the term declares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..linalg.dense import distinct_rows
from .interface import Features
from .terms.base import BorderTerm, Form, KernelTerm, MarkovTerm, Term
from .terms.border import KernelBorder, MarkovBorder

MOST_DENSE_SITES = 2_500


class Placement(NamedTuple):
    """The terms of a tapered, a dense or a sparse core (at most one list has any), and the border."""

    tapered: list[Any]
    dense: list[KernelTerm]
    sparse: list[MarkovTerm]
    border: list[BorderTerm]


def place_terms(terms: Sequence[Term], features: Features, rows: int) -> Placement:
    for term in terms:
        if not isinstance(getattr(term, "form", None), Form):
            raise TypeError(f"The term {term.name!r} declares no form, so no solver can hold it.")
    if full_scale := _of_form(terms, Form.TAPERED):
        from .terms.knots import Knots

        terms = [term for term in terms if term.form is not Form.TAPERED]
        terms += [Knots(term, features[term.name]) for term in full_scale if len(term.knots)]
        if tapered := [term for term in full_scale if term.taper]:
            return _beside_taper(tapered, terms, features)
    return _dense_or_sparse(terms, features, rows)


def _of_form(terms: Sequence[Term], form: Form) -> list[Any]:
    return [term for term in terms if term.form is form]


def is_narrow(term: MarkovTerm, rows: int, beside_kernel: bool, beside_sparse: bool) -> bool:
    """Whether a Markov term is cheapest as dense columns."""
    if beside_sparse:
        # A map leaves grouped effects out, so the sparse pattern already has the pairs that it needs.
        return not term.grouped and term.size <= 150 and rows * term.size <= 2e7
    return term.size <= 400 and rows * term.size <= 2e7 if beside_kernel else rows * term.size**2 <= 3e7


def _dense_or_sparse(terms: Sequence[Term], features: Features, rows: int) -> Placement:
    border, fields, markov = (
        _of_form(terms, form) for form in (Form.COLUMNS, Form.COVARIANCE, Form.PRECISION)
    )
    # The iterative core wants its lattices first.
    sparse = sorted((term for term in markov if not term.other_forms), key=lambda term: not term.over_space)

    def sites(kernels: Sequence[Term]) -> int:
        return len(distinct_rows(np.hstack([features[term.name] for term in kernels]))[0])

    as_kernels: list[Any] = []
    wide = []
    for term in (term for term in markov if term.other_forms):
        narrow = Form.COLUMNS in term.other_forms and is_narrow(term, rows, bool(fields), bool(sparse))
        if fields and not sparse and Form.COVARIANCE in term.other_forms:
            before = sites([*fields, *as_kernels])
            most = before + term.size / 2 if narrow else max(before, MOST_DENSE_SITES)
            if sites([*fields, *as_kernels, term]) <= most:
                as_kernels.append(term)
                continue
        if narrow:
            border.append(MarkovBorder(term))
        else:
            wide.append(term)
    # Either the exact fields or the wide effects must be dense columns, so it is the smaller of them.
    columns = sum(term.size if Form.COLUMNS in term.other_forms else np.inf for term in wide)
    if fields and wide and not sparse and columns < sites(fields) / 2:
        border, wide = [*border, *map(MarkovBorder, wide)], []
    if not sparse and not wide:
        return Placement([], [*fields, *as_kernels], [], border)
    border += [KernelBorder(term, features[term.name]) for term in fields]
    return Placement([], [], [*sparse, *wide, *as_kernels], border)


def _beside_taper(tapered: list[Any], others: Sequence[Any], features: Features) -> Placement:
    """Small groups join the tapered core, and all else is border."""
    from .terms.knots import Grouped

    border: list[BorderTerm] = []
    for term in others:
        own = features[term.name]
        if term.form is Form.COLUMNS:
            border.append(term)
        elif term.form is Form.COVARIANCE:
            if (count := len(distinct_rows(own[:, :-1])[0])) > MOST_DENSE_SITES:
                raise InputError(
                    f"{term.name!r} is exact on {count:,} sites, beside the tapered {tapered[0].name!r}. "
                    "Give it xlgm.FullScale() too."
                )
            border.append(KernelBorder(term, own))
        elif Form.COVARIANCE in term.other_forms and _has_small_groups(term, own):
            tapered.append(Grouped(term))
        elif Form.COLUMNS in term.other_forms and term.size <= MOST_DENSE_SITES:
            border.append(MarkovBorder(term))
        else:
            raise InputError(
                f"The tapered {tapered[0].name!r} cannot stand beside {term.name!r}, which is a lattice, a "
                f"Vecchia field or has over {MOST_DENSE_SITES:,} values. Give every field xlgm.FullScale(), or "
                "this one xlgm.PredictiveProcess(), xlgm.Vecchia() or xlgm.SPDE()."
            )
    return Placement(tapered, [], [], border)


def _has_small_groups(term: MarkovTerm, features: np.ndarray) -> bool:
    """Whether the pairs within groups cost less than a dense column for each value."""
    sizes = np.bincount(features[:, 0].astype(int)).astype(float)
    return term.grouped and term.size > 50 and sizes @ sizes < len(features) * term.size
