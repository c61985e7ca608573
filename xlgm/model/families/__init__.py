"""The families: one class for each, which serves both `fit` and the Max step."""

from .base import FAMILIES as FAMILIES
from .base import Complaints as Complaints
from .base import Family as Family
from .base import Responses as Responses
from .base import as_family as as_family
from .beta import Beta as Beta
from .beta_binomial import BetaBinomial as BetaBinomial
from .binomial import Binomial as Binomial
from .censored import Censored as Censored
from .delta import Delta as Delta
from .gamma import Gamma as Gamma
from .gaussian import Gaussian as Gaussian
from .gev import GEV as GEV
from .hurdle import Hurdle as Hurdle
from .likelihood import Likelihood as Likelihood
from .log_normal import LogNormal as LogNormal
from .negative_binomial import NegativeBinomial as NegativeBinomial
from .poisson import Poisson as Poisson
from .student_t import StudentT as StudentT
from .truncated import ZeroTruncated as ZeroTruncated
from .tweedie import Tweedie as Tweedie
from .zero_inflated import ZeroInflatedNegativeBinomial as ZeroInflatedNegativeBinomial
from .zero_inflated import ZeroInflatedPoisson as ZeroInflatedPoisson
