"""The transform of any law of a model, and of any input process."""

import functools

import numpy as np
from scipy import special

from ctmc_polling.calculus import closed_forms
from ctmc_polling.calculus.closed_forms import TimeTransform, like
from ctmc_polling.calculus.curves import Bernstein
from ctmc_polling.calculus.mixtures import MixedTime
from ctmc_polling.calculus.numerics import ROUNDING
from ctmc_polling.calculus.quadratures import AtomicTime, SmoothTime
from ctmc_polling.errors import ModelError
from ctmc_polling.model import distributions
from ctmc_polling.model.distributions import measured
from ctmc_polling.model.levy import processes

_TIMES: dict[type, type[TimeTransform]] = {
    distributions.Exponential: closed_forms.ExponentialsTime,
    distributions.Hyperexponential: closed_forms.ExponentialsTime,
    distributions.Erlang: closed_forms.GammaTime,
    distributions.Gamma: closed_forms.GammaTime,
    distributions.Deterministic: closed_forms.DeterministicTime,
    distributions.Geometric: closed_forms.GeometricTime,
    distributions.Uniform: closed_forms.UniformTime,
    distributions.Lomax: closed_forms.LomaxTime,
    measured.Discrete: AtomicTime,
    measured.Empirical: AtomicTime,
    measured.Lognormal: SmoothTime,
    measured.Weibull: SmoothTime,
}


@functools.lru_cache(maxsize=4096)
def time_of(law: distributions.Law) -> TimeTransform:
    if isinstance(law, distributions.ClassMixture):
        return MixedTime(law, [time_of(part) for part in law.laws])
    return _TIMES.get(type(law), closed_forms.PhasedTime)(law)


class Exponent(Bernstein):
    """The Laplace exponent of an input process that has jumps."""

    def __init__(self, process: processes.Process) -> None:
        super().__init__()
        self.process = process
        self.jump = time_of(process.jump) if isinstance(process, processes.CompoundPoisson) else None
        self.is_light = self.jump.is_light if self.jump else isinstance(process, processes.GammaProcess)
        if isinstance(process, processes.GammaProcess):
            self.abscissa = 1 / process.scale
        elif self.jump:
            self.abscissa = self.jump.abscissa
        if abs(self.values(np.array([1e-30 + 0j]))[0].real / 1e-30 - self.mean) > 0.1 * self.mean:
            # A user's 1 − exp(−s) has the rounding error of its terms, which are about its value far out.
            self.noise = ROUNDING * max(1.0, abs(self.values(np.array([1e3 / self.mean + 0j]))[0]))

    def moments(self, order: int) -> list[float]:
        return [self.process.cumulant(k) for k in range(1, order + 1)]

    def values(self, s: np.ndarray) -> np.ndarray:
        match self.process:
            case processes.CompoundPoisson(rate=rate) if self.jump:
                return rate * self.jump.values(s)
            case processes.GammaProcess(shape=shape, scale=scale):
                return shape * special.log1p(scale * s)
            case processes.LaplaceExponent(function=function):
                values = np.asarray(function(s.astype(complex).ravel()), complex).reshape(s.shape)
                if not np.isfinite(values).all():
                    raise ModelError(f"the LaplaceExponent is not finite at s = {s[~np.isfinite(values)][0]:.6g}.")
                return like(s, np.where(s == 0, 0, values))
        raise NotImplementedError(self.process)
