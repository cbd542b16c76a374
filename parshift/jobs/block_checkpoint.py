# FORWARDER
from parshift.jobs.pieces import BlockCheckpoint as BlockCheckpoint
