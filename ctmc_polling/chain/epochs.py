"""The chain as it is seen when a visit or a service starts or ends."""

import numpy as np
import scipy.sparse as sp

from ctmc_polling.chain.space import Chain
from ctmc_polling.chain.tables import Epoch
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.markov.absorption import Absorption
from ctmc_polling.markov.generators import off_diagonal
from ctmc_polling.markov.leaking import LeakingChain


class EpochView:
    """The states at an epoch, which follow the timed ones in `chain`, and their stationary law `masses`."""

    def __init__(self, timed: Chain, pi: np.ndarray, epoch: Epoch) -> None:
        self.chain, self.first = timed._observing(epoch), timed.states
        self._rates = self.chain._rates()
        flows = (np.append(pi, np.zeros(self.chain.states - self.first)) @ self._rates)[self.first :]
        if not flows.any():
            raise UnsupportedError(
                f"in the long run there is no {epoch.at.replace('_', ' ')} at queue "
                f"{timed.model.names[epoch.queue]!r}, so it has no law. The queue needs arrivals and service."
            )
        # An error in pi counts for more at an epoch, by as much as one state leads there faster than the mean one.
        entering = self._rates[: self.first, self.first :].sum(axis=1)
        self.leverage = float(entering.max() / flows.sum())
        onward = self._rates[self.first :]
        if (repeats := onward[:, self.first :]).nnz:  # without switchovers, several can fall at one instant
            flows = LeakingChain(off_diagonal(repeats)).solver(onward[:, : self.first].sum(axis=1))(flows)
        self.masses = flows / flows.sum()

    def time_to_next(self, tol: float) -> Absorption:
        timed, onward = self._rates[: self.first], self._rates[self.first :]
        initial = self.masses @ onward[:, : self.first]
        return Absorption(initial, sp.csr_array(timed[:, : self.first]), timed[:, self.first :].sum(axis=1), tol=tol)
