"""OpenDSS, in process, through opendssdirect.py.

Start at `model`: it compiles a `script` in a private `context`, and reads the circuit into plain data with `extract`.
`feeder` steps that model through time with its controls live, and `engine` offers it as a power-flow engine.
`native` checks those steps against OpenDSS's own. The other modules each read or set one aspect of a circuit.
"""

import ctypes
import sys


def _pin_environment() -> None:
    """Give the process an environment table that is never freed, before OpenDSS is loaded.

    OpenDSS's Pascal runtime keeps the address of that table, and reads it on its first call from each
    new thread. glibc moves a table of its own when a variable is added, and that call would then crash.
    """
    libc = ctypes.CDLL(None)
    environ = ctypes.POINTER(ctypes.c_void_p).in_dll(libc, "environ")
    count = 0
    while environ[count]:
        count += 1
    libc.calloc.restype = ctypes.c_void_p
    pinned = libc.calloc(count + 1, ctypes.sizeof(ctypes.c_void_p))
    ctypes.memmove(pinned, environ, count * ctypes.sizeof(ctypes.c_void_p))
    ctypes.c_void_p.in_dll(libc, "environ").value = pinned


if sys.platform == "linux" and "dss" not in sys.modules:
    _pin_environment()
