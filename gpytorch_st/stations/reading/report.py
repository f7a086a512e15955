"""The account of what was read, assumed and dropped."""

from dataclasses import dataclass, field


class DataWarning(UserWarning):
    """Some of the input was dropped, or read on an assumption that deserves a look."""


@dataclass
class Report:
    """Lines of text; those in `concerns` are also raised as a warning."""

    lines: list[str] = field(default_factory=list)
    concerns: list[str] = field(default_factory=list)

    def note(self, line: str) -> None:
        """Record something harmless."""
        self.lines.append(line)

    def warn(self, line: str) -> None:
        """Record something that the user must see even if they never read the report."""
        self.lines.append(line)
        self.concerns.append(line)


def count(number: int, noun: str) -> str:
    """Spell a count: `1 row`, `1,200 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
