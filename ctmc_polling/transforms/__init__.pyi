from .conservation import conservation_law as conservation_law
from .given import invert_lst as invert_lst
from .given import invert_pgf as invert_pgf
from .relations.equations import kernel_residual as kernel_residual
from .relations.equations import residing_residuals as residing_residuals
from .relations.observed import VisitRelations as VisitRelations
from .relations.observed import pgf_from_departures as pgf_from_departures
