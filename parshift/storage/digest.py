# FORWARDER
from parshift.storage.checksums import digest as digest
