# FORWARDER
from parshift.splines.cutting import cut_line as cut_line
