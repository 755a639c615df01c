"""Runs `taptable run` in forks of this process, which has imported everything once and used none of it.

Each line in is a folder, and the change on disk just before which to be killed, or 0 not to be.
Each line out is the exit status, and how many changes there were.
"""

import os
import signal
import sys

import great_expectations  # noqa: F401

import pipeline.api

CHANGES = {"os.rename", "os.remove", "os.mkdir", "os.rmdir"}


def run(folder, fatal, counter):
    changes = 0

    def count(event, arguments):
        nonlocal changes
        if event in CHANGES and str(arguments[0]).startswith(folder):
            changes += 1
            os.write(counter, b".")
            if changes == fatal:
                os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(count)
    pipeline.run(folder)


for line in sys.stdin:
    folder, fatal = line.rsplit(maxsplit=1)
    counted, counter = os.pipe()
    if not (child := os.fork()):
        run(folder, int(fatal), counter)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    os.close(counter)
    print(status, len(os.read(counted, 2**16)), flush=True)
