from . import priors as priors
from . import tutorial as tutorial
from .errors import InputError as InputError
from .errors import NumericalError as NumericalError
from .errors import TooLargeError as TooLargeError
from .errors import XlgmError as XlgmError
from .errors import XlgmWarning as XlgmWarning
from .geo.assemble import from_sites as from_sites
from .geo.assemble import open_grid as open_grid
from .model.approximations import SPDE as SPDE
from .model.approximations import Circulant as Circulant
from .model.components import AR1 as AR1
from .model.components import IID as IID
from .model.components import Besag as Besag
from .model.components import Exponential as Exponential
from .model.components import Matern as Matern
from .model.components import Nugget as Nugget
from .model.components import RandomWalk as RandomWalk
from .model.components import Spherical as Spherical
from .model.families import GEV as GEV
from .model.families import Binomial as Binomial
from .model.families import Gaussian as Gaussian
from .model.families import Poisson as Poisson
from .model.families import StudentT as StudentT
from .model.group_families import CustomFamily as CustomFamily
from .posterior.posterior import Posterior as Posterior

__version__: str
