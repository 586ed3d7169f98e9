"""Run an event loop to its end, even where another is running already, as in a notebook.

asyncio allows one running loop in a thread, and only its private functions can step out of it. They are used only if a
loop is running. Where they are missing or refuse, the error says what to do instead.

A second thread is no way round: a notebook cannot interrupt it, and OpenDSS can crash when it is called from there.
"""

import asyncio
import platform
from collections.abc import Callable, Coroutine
from contextlib import ExitStack
from typing import Any

from cosim_adapters.errors import ComputationError


def run_in_new_loop(main: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Run the coroutine that `main` makes to its end, and raise whatever it raises."""
    # With a factory, the runner leaves the thread's default loop as it is.
    with _leave_running_loop(), asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        runner.run(main())


def _leave_running_loop() -> ExitStack:
    """Step out of the running loop, if there is one. Returns the context whose end steps back in."""
    try:
        loop = asyncio.get_running_loop()
    except RuntimeError:  # none is running
        return ExitStack()
    task = asyncio.current_task()
    try:
        with ExitStack() as way_back:
            if task:
                enter_task = asyncio._enter_task  # do not leave without a way back
                asyncio._leave_task(loop, task)
                way_back.callback(enter_task, loop, task)
            asyncio._set_running_loop(None)
            way_back.callback(asyncio._set_running_loop, loop)
            return way_back.pop_all()
    except (AttributeError, TypeError, RuntimeError) as error:
        raise ComputationError(
            f"With Python {platform.python_version()}, cosim cannot co-simulate inside a running event loop, such as "
            "a notebook's. Run it from a script or the command line, or use Python 3.11 to 3.13."
        ) from error
