"""Laws of service, switchover, timer and residing times."""

from ctmc_polling.model.distributions.base import MOST_PHASES, ROW_ROUNDING, ImpliedMean, Law, Phases, lasting
from ctmc_polling.model.distributions.general import Deterministic, Gamma, Geometric, Lomax, Uniform
from ctmc_polling.model.distributions.mixtures import ClassMixture
from ctmc_polling.model.distributions.phase_types import Erlang, Exponential, Hyperexponential, PhaseType, TwoMoment
