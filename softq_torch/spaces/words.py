"""Names and words that people spell in more than one way."""

import re
import unicodedata
from typing import Any

NO_WORD, OTHER_WORDS = "(missing)", "(other)"  # the categories of an empty cell, and of the rarest


def folded(word: str) -> str:
    """Return a word without the differences of case, and of how its letters are encoded."""
    return unicodedata.normalize("NFKC", word).strip().casefold()


def plain(name: str) -> str:
    """Return a name without the differences of case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "_", folded(name)).strip("_")


class Row(dict[str, Any]):
    """A log's observation, whose parts also answer to their columns' names as the file has them."""

    def __missing__(self, name: str) -> Any:
        if plain(str(name)) not in self:
            raise KeyError(f"{name!r} is none of the observation's parts: {', '.join(self)}")
        return self[plain(name)]
