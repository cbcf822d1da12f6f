"""What became of one point of a sweep or a search."""

from typing import NamedTuple


class Status(NamedTuple):
    """`kind` is "ok" or the class name of a refusal. Tables and sweep files hold the text "kind: reason"."""

    kind: str
    reason: str = ""

    @classmethod
    def of(cls, error: BaseException) -> "Status":
        return cls(type(error).__name__, str(error))

    def __str__(self) -> str:
        return f"{self.kind}: {self.reason}" if self.reason else self.kind


OK = Status("ok")
