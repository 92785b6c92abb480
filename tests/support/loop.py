"""A trio loop on a virtual clock that synchronous code can step through."""

import queue
import threading

import outcome
import trio
import trio.testing


class Loop:
    def __init__(self):
        self._calls, self._results = queue.Queue(), queue.Queue()
        self._thread = threading.Thread(target=self._main, daemon=True)
        self._thread.start()

    def _main(self):
        async def serve():
            async with trio.open_nursery() as self.nursery:
                while call := self._calls.get():
                    self._results.put(await outcome.acapture(*call))
                self.nursery.cancel_scope.cancel()

        clock = trio.testing.MockClock(autojump_threshold=0)
        self._results.put(outcome.capture(trio.run, serve, clock=clock))

    def run(self, call, *arguments):
        self._calls.put((call, *arguments))
        return self._results.get(timeout=60).unwrap()

    def close(self):
        self._calls.put(None)
        self._thread.join(60)
