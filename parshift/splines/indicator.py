# FORWARDER
from parshift.splines.error_bars import IRREGULAR_SAFETY as IRREGULAR_SAFETY
from parshift.splines.error_bars import SMOOTH_SAFETY as SMOOTH_SAFETY
from parshift.splines.error_bars import ErrorEstimate as ErrorEstimate
from parshift.splines.error_bars import error_bars as error_bars
from parshift.splines.error_bars import estimate_errors as estimate_errors
