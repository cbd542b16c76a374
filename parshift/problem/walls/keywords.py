# FORWARDER
from parshift.problem.walls.conditions import AxesLike as AxesLike
from parshift.problem.walls.conditions import NeumannLike as NeumannLike
from parshift.problem.walls.conditions import SymmetryLike as SymmetryLike
from parshift.problem.walls.conditions import make_neumann as make_neumann
from parshift.problem.walls.conditions import make_periodic as make_periodic
from parshift.problem.walls.conditions import make_symmetry as make_symmetry
