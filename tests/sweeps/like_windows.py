"""As a process's sitecustomize, it takes away what a user on Windows does not have."""

import os
import signal

_kill = os.kill


def kill(pid, number):
    _kill(pid, signal.SIGKILL if number == signal.SIGTERM else number)


def symlink(*arguments, **options):
    raise OSError("A required privilege is not held by the client")


os.kill, os.symlink = kill, symlink
print("Like Windows", flush=True)
