"""Sample data: simulated sets that work offline, and real ones by download."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import xarray as xr

from ..errors import require_choice
from . import real, simulated

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

__all__ = ["open_dataset", "open_regions"]

_DATASETS: dict[str, Callable[[], xr.Dataset]] = {
    "simulated_survey": simulated.survey,
    "simulated_cube": simulated.cube,
    "benin": real.benin,
    "gambia": real.gambia,
    "gorillas": real.gorillas,
    "hadisst": real.hadisst,
    "heaton": real.heaton,
    "loaloa": real.loaloa,
    "meuse": real.meuse,
    "pcod": real.pcod,
    "rongelap": real.rongelap,
    "scotland": real.scotland,
    "seasonal_t2m_europe": real.seasonal_t2m_europe,
    "swiss_rain": real.swiss_rain,
}
_REGIONS: dict[str, Callable[[], GeoDataFrame]] = {
    "simulated_districts": simulated.districts,
    **{
        f"benin_{level}": partial(real.benin_regions, level)
        for level in ("communes", "departments", "country")
    },
    "gorillas_boundary": real.gorillas_boundary,
    "rongelap_border": real.rongelap_border,
}


def open_dataset(name: str) -> xr.Dataset:
    """A sample Dataset, ready to fit, with its credit in ``attrs``.

    Parameters
    ----------
    name : str
        "simulated_survey" and "simulated_cube" work offline. "benin", "gambia", "gorillas", "heaton",
        "loaloa", "meuse", "pcod", "rongelap", "scotland", "seasonal_t2m_europe" and "swiss_rain" are real, and
        downloaded once, or read from the folder of upstream files that the environment variable ``XLGM_DATA`` names.
        "hadisst" is read only from that folder.

    Examples
    --------
    >>> open_dataset("simulated_survey").sizes["site"]
    250
    """
    require_choice("name", name, _DATASETS)
    ds = _DATASETS[name]()
    # R's names arrive as NumPy strings, which some writers refuse.
    return ds.rename({key: f"{key}" for key in [*ds.variables] if type(key) is not str})


def open_regions(name: str) -> GeoDataFrame:
    """Sample polygons, in the CRS of the Dataset that they go with, whose credit is theirs too.

    Parameters
    ----------
    name : str
        "simulated_districts" (offline), "benin_communes", "benin_departments", "benin_country",
        "gorillas_boundary" or "rongelap_border".
    """
    require_choice("name", name, _REGIONS)
    return _REGIONS[name]()
