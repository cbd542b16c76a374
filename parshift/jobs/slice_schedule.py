# FORWARDER
from parshift.jobs.groups import SharedSlices as SharedSlices
