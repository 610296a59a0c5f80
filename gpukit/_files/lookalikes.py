"""Categories that may be one category typed in two ways."""

import unicodedata

import pandas as pd

_MOST_CATEGORIES = 10_000


def lookalikes(frame: pd.DataFrame) -> list[str]:
    """A note for each such column. They are not merged, since Aa and aa can be genotypes."""
    notes = []
    for name, column in frame.select_dtypes(exclude="number").items():
        seen: dict[str, str] = {}
        for label in map(str, column.dropna().unique()[:_MOST_CATEGORIES]):
            plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
            if (first := seen.setdefault(plain, label)) != label:
                notes.append(f"in {name}, {first!r} and {label!r} count as different categories")
                break
    return notes
