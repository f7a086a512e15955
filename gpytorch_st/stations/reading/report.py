"""The account of what was read, assumed and dropped."""

import warnings
from dataclasses import dataclass, field


class DataWarning(UserWarning):
    """Some of the input was dropped, or read on an assumption that deserves a look."""


@dataclass
class _Finding:
    text: str
    serious: bool
    sources: dict[str, None] = field(default_factory=dict)
    number: int = 0
    noun: str = ""
    example: str = ""

    def __str__(self) -> str:
        text = self.text.replace("{}", count(self.number, self.noun), 1) if self.noun else self.text
        if not self.sources:
            return text
        others = f" and {count(len(self.sources) - 1, 'other')}" if len(self.sources) > 1 else ""
        return f"{next(iter(self.sources))}{others}: {text}{f' ({self.example})' if self.example else ''}."


class Report:
    """Lines of text. What many files have in common takes one line, so that the report stays short."""

    def __init__(self) -> None:
        self._findings: dict[tuple[str, str], _Finding] = {}

    @property
    def lines(self) -> list[str]:
        """Everything found."""
        return [str(finding) for finding in self._findings.values()]

    @property
    def concerns(self) -> list[str]:
        """The lines that are also raised as a warning."""
        return [str(finding) for finding in self._findings.values() if finding.serious]

    def raise_concerns(self, stacklevel: int) -> None:
        """Issue the concerns, if there are any, as one warning. `stacklevel` counts from this method."""
        if self.concerns:
            warnings.warn("\n".join(self.concerns), DataWarning, stacklevel=stacklevel)

    def note(self, line: str) -> None:
        """Record something harmless."""
        self._findings[line, ""] = _Finding(line, False)

    def warn(self, line: str) -> None:
        """Record something that the user must see even if they never read the report."""
        self._findings[line, ""] = _Finding(line, True)

    def tally(
        self,
        source: str,
        text: str,
        number: int = 1,
        noun: str = "",
        *,
        example: str = "",
        warn: bool = False,
    ) -> None:
        """Add `number` of `noun` to the count that stands for `{}` in `text`. The first example is kept."""
        if number:
            finding = self._findings.setdefault(
                (text, noun), _Finding(text, warn, noun=noun, example=example)
            )
            finding.sources[source] = None
            finding.number += int(number)


def count(number: int, noun: str) -> str:
    """Spell a count: `1 row`, `1,200 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some(names: list[str]) -> str:
    """Spell the first few of many names."""
    return ", ".join(map(repr, names[:4])) + (f" and {len(names) - 4:,} more" if len(names) > 4 else "")
