"""When a run must stop early: at a signal, or before its walltime."""

import signal
import time
from types import FrameType

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class Stopper:
    """Made first of all, since a signal may come during the imports, and the clock runs."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._signal: tuple[str, float] | None = None
        self.listen()

    def listen(self) -> None:
        """Needed again once MPI has started, which takes SIGUSR1 for itself."""
        for number in _SIGNALS:
            signal.signal(number, self._note)

    def reason(self, walltime: float | None, needed: float) -> str | None:
        """Why to stop now, if so. `needed` are the seconds that stopping is known to take."""
        if self._signal:
            return self._signal[0]
        if walltime is None:
            return None
        spare = min(walltime / 4, 3 + walltime / 200, 60)
        late = time.monotonic() - self._started > walltime - spare - 2 * needed
        return "run.walltime" if late else None

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self._signal is None:
            self._signal = signal.Signals(number).name, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() > self._signal[1] + 1:
            raise KeyboardInterrupt  # a second Ctrl-C, and not a launcher's echo of the first
