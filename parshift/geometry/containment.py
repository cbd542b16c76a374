# FORWARDER
from parshift.geometry.level_sets import Closure as Closure
from parshift.geometry.level_sets import PointTest as PointTest
from parshift.geometry.level_sets import in_intervals as in_intervals
from parshift.geometry.level_sets import point_test as point_test
