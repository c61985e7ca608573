"""What a user declares for a model of several responses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import xarray as xr

from ..errors import InputError, suggest
from .components import Component, as_components
from .declaration import Declaration
from .families import Family, as_family
from .hyperparameters import REAL, Setting, check_setting
from .nonlinear import NonLinear


@dataclass(frozen=True, repr=False)
class Scaled(Declaration):
    """In a `Response`'s ``latent``: a shared component, times a loading.

    Parameters
    ----------
    name
        The shared component's name, such as ``"field"``.
    loading
        A number, of which 0 leaves the component out; a prior; or nothing to estimate it under the default prior.
        Reported as ``<response>.<name>.loading``.
    """

    name: str
    _: KW_ONLY
    loading: Setting = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(
                f"Scaled takes a shared component's name, as in Scaled('field'), not {self.name!r}."
            )
        check_setting("Scaled", "loading", self.loading, REAL)


@dataclass(frozen=True, repr=False, eq=False)
class Response(Declaration):
    """One response of ``ds.lgm.fit_joint``, with its own coefficients.

    Parameters
    ----------
    formula, family
        As in ``fit``.
    latent
        Its own components, and a `Scaled` for any shared one whose loading is not the default.
    data
        The Dataset that holds it, if that is not the one that is fitted.
    population, weights, predictor
        As in ``fit``. The function of a ``predictor`` may take the response's own components.
    """

    formula: str
    family: Family | str = "gaussian"
    latent: Sequence[Component | Scaled] | None = ()
    _: KW_ONLY
    data: xr.Dataset | None = None
    population: str | None = None
    weights: str | None = None
    predictor: NonLinear | None = None

    def __post_init__(self) -> None:
        as_family(self.family)
        if not isinstance(self.data, xr.Dataset | None):
            raise InputError(
                f"A Response's data must be a Dataset, not a {type(self.data).__name__}. xlgm.from_sites and "
                "xlgm.from_regions make one of a table."
            )


def split_latent(
    latent: Any, shared: Sequence[Component], is_first: bool
) -> tuple[tuple[Component, ...], Mapping[str, Setting]]:
    """A response's own components, and its loading on each shared one."""
    items = list(latent) if isinstance(latent, list | tuple) else [latent]
    own, names = (
        as_components([item for item in items if not isinstance(item, Scaled)]),
        [c.name for c in shared],
    )
    stated: dict[str, Setting] = {}
    for scaled in (item for item in items if isinstance(item, Scaled)):
        if scaled.name not in names:
            hint = (
                suggest(scaled.name, names)
                if names
                else "Only ds.lgm.fit_joint(shared=) has such components."
            )
            raise InputError(f"Scaled names {scaled.name!r}, which is no shared component. {hint}")
        if scaled.name in stated:
            raise InputError(f"A response has two Scaled for {scaled.name!r}. Keep one.")
        stated[scaled.name] = scaled.loading
    for component in (component for component in own if component.name in names):
        raise InputError(
            f"A response's own component is named {component.name!r}, as a shared one is. Give it another with "
            f"name=, or write xlgm.Scaled({component.name!r}) to mean the shared one."
        )
    return own, dict.fromkeys(names, 1.0 if is_first else None) | stated
