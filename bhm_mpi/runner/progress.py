"""Progress on standard error: a bar on a terminal, and occasional lines in a batch log."""

import sys
import time
from contextlib import suppress
from typing import Any

from tqdm import tqdm

_FIRST_LINE, _RAREST_LINE = 5.0, 900.0  # seconds
_LINE = (
    "{percentage:3.0f}%  {n_fmt} of {total_fmt}{unit}, {rate_noinv_fmt}, {remaining} left{postfix}"
)


def note(message: str) -> None:
    """A line for the log. A run goes on if nobody reads it any more."""
    with suppress(OSError):
        tqdm.write(message, file=sys.stderr)
        sys.stderr.flush()


class Progress:
    """Shows nothing unless it is `shown`, as on all ranks but the root."""

    def __init__(self, total: int, done: int, unit: str, shown: bool = True) -> None:
        self.detail = ""
        self._format: dict[str, Any] = {"total": total, "initial": done, "unit": f" {unit}"}
        self._format["unit_scale"] = total >= 1000
        self._started, self._next_line = time.monotonic(), _FIRST_LINE
        self._done = done
        self._shown = shown and done < total
        self._bar = None
        if self._shown and sys.stderr.isatty():
            self._bar = tqdm(**self._format, dynamic_ncols=True, smoothing=0, miniters=0)

    @property
    def rate(self) -> float | None:
        """Per second, since this process began to work."""
        return (self._done - self._format["initial"]) / self._elapsed or None

    def update(self, done: int) -> None:
        self._done = done
        if self._bar:
            self._bar.set_postfix_str(self.detail, refresh=False)
            self._bar.update(done - self._bar.n)
        elif self._elapsed > self._next_line:
            self._next_line = self._elapsed + min(self._elapsed, _RAREST_LINE)
            self._line()

    def close(self) -> None:
        if self._bar:
            self._bar.close()
        elif self.rate:
            self._line()
        self._bar, self._shown = None, False

    @property
    def _elapsed(self) -> float:
        return max(time.monotonic() - self._started, 1e-9)

    def _line(self) -> None:
        if self._shown:
            meter = {"n": self._done, "elapsed": self._elapsed, "postfix": self.detail}
            note(tqdm.format_meter(**self._format, **meter, bar_format=_LINE))
