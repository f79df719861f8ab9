"""One line on standard error that says what a long run is doing."""

import threading

from tqdm import tqdm

_SECONDS = 1.0  # before the line appears, and between its updates


class ProgressLine:
    """A thread keeps its clock going through stages that report nothing."""

    def __init__(self) -> None:
        self._text, self._lock = "", threading.Lock()
        self._running: tuple[threading.Thread, threading.Event] | None = None

    def show(self, text: str) -> None:
        """From now on."""
        with self._lock:
            self._text = text
            if self._running is None:
                closed = threading.Event()
                self._running = threading.Thread(target=self._tick, args=(closed,), daemon=True), closed
                self._running[0].start()

    def close(self) -> None:
        """Clear the line. The next `show` starts another."""
        with self._lock:
            if self._running is not None:
                (thread, closed), self._running = self._running, None
                closed.set()
                thread.join()

    def _tick(self, closed: threading.Event) -> None:
        with tqdm(bar_format="[{elapsed}] {desc}", leave=False, delay=_SECONDS / 2, mininterval=0, miniters=1) as bar:
            while not closed.wait(_SECONDS):
                bar.set_description_str(self._text, refresh=False)
                bar.update()
