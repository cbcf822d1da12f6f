"""`analyze`: which kind of analysis a model gets."""

from ctmc_polling.errors import ModelError
from ctmc_polling.model import scope
from ctmc_polling.model.advice import referring
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.stability import check_stability, check_work_stability
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import validation
from ctmc_polling.transforms.analysis import Analysis
from ctmc_polling.transforms.cyclic import CustomerAnalysis, WorkAnalysis
from ctmc_polling.transforms.residing import ResidingAnalysis

SMALLEST_TOL = 1e-10


def analyze(model: Model | LevyModel, tol: float = 1e-6) -> Analysis:
    """Answer questions about a model from its transforms. An inverted value with an error above `tol` is refused.

    Parameters
    ----------
    model : Model or LevyModel
        With branching disciplines, or residing times at every queue.
    tol : float
        The error allowed.

    Returns
    -------
    Analysis
        It answers the questions of a solution.

    Raises
    ------
    UnstableError
        If a queue grows without bound.
    UnsupportedError
        If an assumption of the formulas fails. The message names it.

    Examples
    --------
    >>> round(cp.analyze(cp.load_example("token-ring")).waiting_time(0).icdf(0.99), 3)
    3.388
    """
    tol = validation.positive("tol", tol)
    if not SMALLEST_TOL <= tol < 1:
        raise ModelError(f"tol = {tol:g} is out of range. Inversion in double precision takes 1e-10 up to below 1.")
    scope.require_model(model)
    with referring(model, "analyze"):
        if isinstance(model, LevyModel):
            check_work_stability(model)
            scope.require("analyze", model)
            return WorkAnalysis(model, tol)
        named = model.with_named_disciplines()
        check_stability(named)
        scope.require("analyze", model)
    return ResidingAnalysis(named, tol) if scope.all_reside(named) else CustomerAnalysis(named, tol)
