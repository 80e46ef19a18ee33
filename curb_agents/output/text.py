"""Users' text in a terminal, a figure or a notebook's table, where it stays text."""

import html
import unicodedata
from collections.abc import Iterable, Sequence


def printable(text: str) -> str:
    """Text on one line, with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() or _in_words(c) else repr(c)[1:-1] for c in text)


def html_table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    """A table for Jupyter, whose two classes keep it from reading dollar signs as a formula."""

    def line(cells: Sequence[str], tag: str) -> str:
        texts = (html.escape(printable(cell)) for cell in cells)
        return "".join(f'<{tag} style="text-align: left">{text}</{tag}>' for text in texts)

    lines = [line(header, "th")] * bool(header) + [line(row, "td") for row in rows]
    body = "".join(f"<tr>{each}</tr>" for each in lines)
    return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'


def still_exploring(chance: float) -> list[str]:
    """A note for results that mostly show random play, if the final `chance` of it is high."""
    note = (
        f"Learners ended with {chance:.0%} of their actions still random: train for longer, or "
        "raise their exploration_decay to about 6 / steps."
    )
    return [note] * (chance > 0.5)


def _in_words(character: str) -> bool:
    """Whether this is a kind of space, or one of the joiners that Persian and emoji need."""
    return unicodedata.category(character) == "Zs" or character in "\u200c\u200d"
