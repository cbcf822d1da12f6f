"""The built-in disciplines, each written as an automaton."""

from ctmc_polling.model.disciplines.budgets import DeficitRoundRobin, WorkLimited
from ctmc_polling.model.disciplines.counting import (
    Bernoulli,
    BernoulliType,
    BinomialExhaustive,
    BinomialGated,
    Decrementing,
    Exhaustive,
    Gated,
    GloballyGated,
    KLimited,
)
from ctmc_polling.model.disciplines.naming import named
from ctmc_polling.model.disciplines.timed import Actuated, Residing, TimeLimited
