"""Finding a model's variables in a Dataset, at the places of one of its domains."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..caching import cached_property
from ..errors import InputError, suggest
from ..geo.crs import transform
from ..geo.domains import Domain, Raster, Regions, Sites, Unlocated, find_domains
from ..geo.domains.coordinate_planes import without_other_grids
from ..geo.domains.regions import REGION_SUFFIX
from ..geo.domains.sites import SITE_SUFFIX
from ..geo.labels import find_crs
from ..geo.readers.decoding import decode
from .variables import MOST_COPIED_BYTES, flatten


def _is_large_and_unread(variable: xr.Variable) -> bool:
    """Whether a look at all its values would load a large file, of which the sites need little."""
    return variable.chunks is None and not variable._in_memory and variable.nbytes > MOST_COPIED_BYTES


@dataclass(frozen=True, eq=False)
class Places:
    """A Dataset with its ``domains``, seen from one ``domain``. Lazy data stay lazy."""

    ds: xr.Dataset
    domains: tuple[Domain, ...]
    domain: Domain

    @classmethod
    def of(cls, ds: xr.Dataset) -> Places:
        """With the Dataset's domains, of which none is chosen yet."""
        domains = find_domains(ds)
        for domain in domains:
            ds = domain.with_coordinates(ds)
        return cls(ds, domains, Unlocated(find_crs(ds) or next((domain.crs for domain in domains), None)))

    @property
    def crs(self) -> Any:
        return self.domain.crs

    @property
    def dims(self) -> tuple[str, ...]:
        return self.domain.dims

    @property
    def grid(self) -> Raster | None:
        return next((domain for domain in self.domains if isinstance(domain, Raster)), None)

    @property
    def sites(self) -> Sites | None:
        return next((domain for domain in self.domains if isinstance(domain, Sites)), None)

    @property
    def regions(self) -> Regions | None:
        return next((domain for domain in self.domains if isinstance(domain, Regions)), None)

    @property
    def in_regions(self) -> bool:
        """Whether the places are the regions."""
        return isinstance(self.domain, Regions)

    @property
    def at_points(self) -> bool:
        """Whether the places are points, each of which takes a raster's value in the cell that holds it."""
        return bool(self.dims) and not self.domain.has_cells

    def on(self, domain: Domain | None) -> Places:
        return replace(self, domain=domain or Unlocated(self.crs))

    def on_grid(self) -> Places:
        return self.on(self.grid)

    def with_sites(self, dim: str, x: np.ndarray, y: np.ndarray) -> Places:
        """The rasters alone, seen from new sites along ``dim``, which are in the Dataset's CRS."""
        sites, grids = Sites(dim, x, y, self.crs), [domain for domain in self.domains if domain.has_cells]
        return Places(self.ds.drop_dims(self._dims_of_rows), (sites, *grids), sites)

    def where_lies(self, name: str) -> Places:
        """Seen from the domain of the variable ``name``; the sites or the regions if it lies on the grid too."""
        key = self.key(name)
        if key is None or key in self.ds.dims or not self._dims_of_rows & set(self.ds[key].dims):
            key = self.key(name + SITE_SUFFIX) or self.key(name + REGION_SUFFIX) or key
        if key is None:
            raise self.not_found(name)
        if (ds := without_other_grids(self.ds, key)) is not self.ds:
            return Places.of(ds).where_lies(name)
        dims = set(self.ds[key].dims)
        return next((self.on(domain) for domain in self.domains if dims >= set(domain.dims)), self)

    @property
    def _dims_of_rows(self) -> set[str]:
        """The dimensions of the sites and the regions."""
        return {dim for domain in self.domains if not domain.has_cells for dim in domain.dims}

    def own_domain(self, other: Places) -> Domain | None:
        """Its domain that has the same places as the other's, if any has."""
        for domain in self.domains:
            if type(domain) is type(other.domain) and (domain.dims, domain.shape) == (
                other.dims,
                other.domain.shape,
            ):
                pairs = zip(domain.coordinates() or (), other.domain.coordinates() or ())
                if all(mine.equals(theirs) for mine, theirs in pairs):
                    return domain
        return None

    def without_dataset(self) -> Places:
        """For workers, which need the domains alone."""
        return replace(self, ds=xr.Dataset())

    @cached_property
    def names(self) -> list[str]:
        """Every name that a formula may use."""
        keys = [str(key) for key in (*self.ds.variables, *self.ds.dims)]
        plain = [key.removesuffix(SITE_SUFFIX).removesuffix(REGION_SUFFIX) for key in keys]
        # Sites and regions may each have a column of one name, which the suffix then tells apart.
        return list(dict.fromkeys([*plain, *(keys if self.sites and self.regions else ())]))

    def key(self, name: str) -> Hashable | None:
        """The Dataset's own spelling of ``name``, which may differ in case and stray spaces."""
        if name in self.ds.variables or name in self.ds.dims:
            return name
        # Dimensions must match exactly, so that a missing covariate X is not taken for the coordinate x.
        others = (key for key in self.ds.variables if key not in self.ds.dims)
        near = [key for key in others if str(key).strip().casefold() == name.strip().casefold()]
        return near[0] if len(near) == 1 else None

    def own_key(self, name: str) -> Hashable | None:
        """As `key`, but a variable of this domain comes before a raster of the same name."""
        return self.key(name + self.domain.suffix) or self.key(name)

    def not_found(self, name: str) -> InputError:
        return InputError(f"There is no variable {name!r} in the Dataset. {suggest(name, self.names)}")

    def find(self, name: str) -> xr.Variable | None:
        """The variable that ``name`` means at these places, or None."""
        key = self.own_key(name)
        if isinstance(self.domain, Sites) and (of_regions := self.of_regions(name, self)) is not None:
            return of_regions
        if key is None:
            return None
        grid = self.grid
        if grid is not None and key in grid.coordinate_names and (coordinates := self.domain.coordinates()):
            return coordinates[key == grid.coordinate_names[1]]
        variable = self.ds.variables[key] if key in self.ds.variables else self.ds[key].variable
        if self._dims_of_rows.intersection(variable.dims).difference(self.dims):
            return None
        variable = decode(variable, name, examine=variable.ndim > 1 and not _is_large_and_unread(variable))
        if (raster := self.key(name)) not in (None, key) and self.ds[raster].attrs.get("categorical"):
            variable = xr.Variable(variable.dims, variable.data, {"categorical": 1} | variable.attrs)
        kept = {key, *self.dims, *(self.grid.dims if self.grid else ())}
        if leftover := [dim for dim, size in variable.sizes.items() if size == 1 and dim not in kept]:
            variable = variable.squeeze(leftover)
        return self.read_here(variable) if self.at_points else variable

    def of_regions(self, name: str, target: Places) -> xr.Variable | None:
        """The regions' variable ``name`` at other places, each of which takes the value of the polygon that holds it.

        None if the regions have no such variable, or the target has its own.
        """
        if (regions := self.regions) is None or (key := self.on(regions).own_key(name)) is None:
            return None
        own = target.own_key(name)
        if regions.dim not in self.ds[key].dims or (
            own is not None and regions.dim not in target.ds[own].dims
        ):
            return None
        if not (coordinates := target.domain.coordinates()):
            return None
        variable = regions.by_polygon(name, self.on(regions).require(name))
        sizes = dict(zip(target.dims, target.domain.shape))
        x, y = transform(flatten(coordinates[0], sizes), flatten(coordinates[1], sizes), target.crs, self.crs)
        polygon = xr.Variable(target.dims, regions.polygons.locate(x, y).reshape(target.domain.shape))
        return target._picked(variable, {regions.dim: polygon}, polygon >= 0)

    def is_gridded(self, name: str) -> bool:
        """Whether ``name`` means a raster here. The grid's coordinates are not one."""
        key, grid = self.own_key(name), self.grid
        if key is None or grid is None or key in grid.coordinate_names:
            return False
        return bool(set(grid.dims) & set(self.ds[key].dims))

    def require(self, name: str) -> xr.Variable:
        if (variable := self.find(name)) is not None:
            return variable
        if (
            key := self.key(name) or self.key(name + SITE_SUFFIX) or self.key(name + REGION_SUFFIX)
        ) is not None:
            in_regions = self.regions is not None and self.regions.dim in self.ds[key].dims
            needed = "in the regions" if self.in_regions else "at the sites"
            raise InputError(
                f"{name!r} is known only {'in the regions' if in_regions else 'at the sites'}, and is needed "
                f"{needed if self.at_points else 'on the grid'}."
            )
        raise self.not_found(name)

    def read_here(self, variable: xr.Variable) -> xr.Variable:
        """A raster's values at the sites: each in its cell, and in its layer of a dimension such as year."""
        (site,) = self.dims
        matched, positions = np.ones(self.domain.size, bool), {}
        if self.grid is not None and set(self.grid.dims) & set(variable.dims):
            row, column, matched = self.grid.cell_of(*self.domain.centres())
            along = zip(self.grid.dims, (row, column))
            positions = {dim: xr.Variable(site, at) for dim, at in along if dim in variable.dims}
        return self._picked(variable, positions, xr.Variable(site, matched))

    def _picked(
        self, variable: xr.Variable, positions: dict[str, xr.Variable], matched: xr.Variable
    ) -> xr.Variable:
        """The values at these positions and in each site's own layer; missing where they are not ``matched``."""
        for dim in variable.dims:
            labels = self.ds.variables.get(f"{dim}{self.domain.suffix}") if self.domain.suffix else None
            if self.dims[0] not in variable.dims and dim not in positions and labels is not None:
                positions[str(dim)] = xr.Variable(
                    self.dims, self.ds.get_index(dim).get_indexer(labels.values)
                )
                matched = matched & (positions[str(dim)] >= 0)
        if not positions:
            return variable
        picked = variable.isel(positions)
        picked = picked if matched.all() else picked.where(matched)
        return xr.Variable(picked.dims, picked.data, variable.attrs)
