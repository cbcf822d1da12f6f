from .deviation import deviation_matrix as deviation_matrix
from .deviation import deviation_operator as deviation_operator
from .perturbation_series import singular_perturbation as singular_perturbation
from .stationary_solver import stationary as stationary
from .transients.solver import transient as transient
