"""Answers in continuous time. Nothing here imports virmalab."""

from typing import NamedTuple


class Truth(NamedTuple):
    """A reference value. That of a renewal equation has, as `stderr`, its move when the cells were last halved."""

    value: float
    stderr: float

    def scaled(self, factor: float, plus: float = 0.0) -> "Truth":
        return Truth(factor * self.value + plus, abs(factor) * self.stderr)
