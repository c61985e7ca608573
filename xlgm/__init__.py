"""Fast Bayesian inference in latent Gaussian models, as the ``.lgm`` accessor of xarray Datasets."""

import lazy_loader as _lazy_loader
import rioxarray as _rioxarray  # noqa: F401  (registers .rio, which results are made for)

from . import accessor as _accessor  # noqa: F401  (registers .lgm)

__version__ = "0.1.0"

# The public names are listed in __init__.pyi, and each is imported when it is first used.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
