# FORWARDER
from parshift.jobs.pieces import SliceCheckpoint as SliceCheckpoint
from parshift.jobs.pieces import enter_grid as enter_grid
