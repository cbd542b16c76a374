# FORWARDER
from parshift.geometry.drawings import Path as Path
from parshift.geometry.drawings import arc as arc
from parshift.geometry.drawings import bezier as bezier
from parshift.geometry.drawings import check_piece_count as check_piece_count
from parshift.geometry.drawings import fitted as fitted
from parshift.geometry.drawings import line as line
