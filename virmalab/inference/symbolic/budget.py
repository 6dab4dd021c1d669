"""The limit on the size of a formula, and on the work of building it. It counts; it never reads a clock."""

from virmalab.core.run import warn
from virmalab.errors import TooLargeError

MAX_TERMS = 20_000
_WORK_PER_TERM = 1e6
"""A unit of work is about a nanosecond."""
_NOTICEABLE, _SLOW = 2e8, 1e9
"""The work done, and the work forecast, from which the wait is announced."""
_DOUBT = 3
"""How far over the limit a forecast must be to stop the work, since a renewal can shrink a formula again."""


class FormulaTooLargeError(TooLargeError):
    """Its text says what was over the limit; the study adds the advice."""


class Budget:
    def __init__(self, max_terms: int, *, share: float = 1.0) -> None:
        self.max_terms = max_terms
        self._may_warn = share == 1
        self.edges_ahead = 0
        """The moves that are known to be still to come."""
        self._allowed, self._spent = share * _WORK_PER_TERM * max(max_terms, MAX_TERMS), 0.0

    def check_terms(self, terms: int) -> None:
        if terms > self.max_terms:
            raise FormulaTooLargeError(f"it has reached {terms:,} terms, and the limit is {self.max_terms:,}")

    def spend(self, work: float, edges: int = 0) -> None:
        """Call it before the work."""
        self._spent += work
        self.edges_ahead -= edges
        forecast = self._spent + (work / edges * self.edges_ahead if edges else 0)
        if self._spent > self._allowed or forecast > _DOUBT * self._allowed:
            raise FormulaTooLargeError(
                "its terms and the joint states that carry them are too many to work out"
            )
        if self._may_warn and self._spent > _NOTICEABLE and forecast > _SLOW:
            self._may_warn = False
            notice = (
                "this closed form is large and may take a minute; a Taylor polynomial (--order 2) is quick"
            )
            warn(notice)
