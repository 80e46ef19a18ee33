"""Text in any usual encoding as UTF-8."""

import codecs
import itertools
import re

import chardet

from curb_audit.reading.notes import Notes, some

_LATIN = ["cp1252", "cp1250", "cp1254", "cp1257"]
_OTHER = ["cp1251", "koi8-r", "cp1253", "cp1255", "cp1256", "cp874"]
_OTHER += ["gb18030", "big5", "cp932", "euc-jp", "cp949"]
_FOREIGN_WORD = re.compile(rb'[A-Za-z ]{0,30}[\x80-\xff][^\r\n,;\t"]*')
_SIGN_IN_WORD = re.compile(r"[£¥³¹¼¾¯][^\W\d]|\w¿|¿[a-z]")
CONFIDENT = 0.1
"""Low, because a log has few words to judge by, and only the spelling of names is at stake."""


def to_utf8(data: bytes, encoding: str | None, name: str, notes: Notes) -> bytes:
    """The text with plain line ends, and without a byte-order mark or NULs."""
    chosen = encoding or _unicode_encoding(data)
    try:
        text = data.decode(chosen)
    except LookupError:
        raise ValueError(f"--encoding is {encoding!r}: give a name such as cp1252.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        fault = f"{name}, line {line}: the byte {data[error.start]:#x} is not valid {chosen}."
        guess = _code_page(data) if chosen == "utf-8" and not encoding else None
        if guess is None:
            raise ValueError(
                f"{fault} Name the encoding with --encoding, or save the file as UTF-8."
            ) from None
        chosen, text = guess, data.decode(guess)
        words = some(_telling_words(text), 40)
        notes.say(f"{name} is not UTF-8. If any of {words} is misspelt, give --encoding.")
    if not encoding:
        notes.say(f"{name} was read as {chosen}.")
    text = text.lstrip("\ufeff").replace("\0", "")
    return (re.sub(r"\r+\n?", "\n", text) if "\r" in text else text).encode()


def _telling_words(text: str) -> list[str]:
    """Words that between them show each letter that another code page could spell otherwise."""
    found: list[str] = []
    for letter in sorted(letter for letter in set(text) if not letter.isascii())[:60]:
        if not any(letter in word for word in found):
            place = text.index(letter)
            before = re.split(r"\W", text[max(place - 20, 0) : place])[-1]
            found.append(before + letter + re.split(r"\W", text[place + 1 : place + 20])[0])
    return found


def _unicode_encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data[:4].count(0) == 2:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def _code_page(data: bytes) -> str | None:
    """The legacy encoding of the text, unless that is in doubt."""
    found = itertools.islice(_FOREIGN_WORD.finditer(data), 20_000)
    words = list(dict.fromkeys(match[0] for match in found))
    sample = b"\n".join(words)
    intact = sum(_fits(word, "utf-8") for word in words)
    if intact >= len(words) / 2:
        return None  # Damaged UTF-8, which any code page would garble.
    # Accents stand among plain letters, and the letters of other scripts stand together.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    latin = sum(map(len, runs)) < 1.5 * len(runs) and not re.search(rb"[\x81\x83\x8d\x8f]", sample)
    verdict = chardet.detect(sample, include_encodings=_LATIN if latin else _LATIN + _OTHER)
    guess = verdict["encoding"] if latin or verdict["confidence"] >= CONFIDENT else None
    western = latin and _fits(data, "cp1252") and not _SIGN_IN_WORD.search(sample.decode("cp1252"))
    if western and verdict["confidence"] < 5 * CONFIDENT:
        # A few French names look Hungarian to the detector, so the commonest page goes first.
        guess = "cp1252"
    return codecs.lookup(guess).name if guess and _fits(data, guess) else None


def _fits(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
