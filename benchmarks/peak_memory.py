"""`peak_memory.py FOLDER COMMAND...` runs one rank, and leaves its peak resident bytes there."""

import os
import signal
import sys

if __name__ == "__main__":
    folder, *command = sys.argv[1:]
    child = os.posix_spawn(command[0], command, os.environ)
    signal.signal(signal.SIGTERM, lambda number, _: os.kill(child, number))
    _, status, usage = os.wait4(child, 0)
    with open(os.path.join(folder, f"{os.uname().nodename}-{child}"), "w") as file:
        file.write(str(1024 * usage.ru_maxrss))
    code = os.waitstatus_to_exitcode(status)
    sys.exit(code if code >= 0 else 128 - code)
