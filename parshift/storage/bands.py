# SHIM: tests/cli/test_failures.py should set writing.LEAST_SHARE_NODES.
LEAST_SHARE_NODES = 1 << 17
