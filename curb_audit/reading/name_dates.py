"""The date that the name of a file or a sheet, or a title above its header, gives its rows."""

import re

from curb_audit.reading.cells import unaccented
from curb_audit.reading.times import month_number

_YEAR = r"(?<!\d)((?:19|20)\d\d)"
_GAP = r"[-_./ ]"
_FORMS = (
    (
        rf"{_YEAR}{_GAP}?(\d\d){_GAP}?(\d\d)[-t_ /]?(\d\d)[-_:.h]?(\d\d)[-_:.]?(\d\d)",
        "{}-{}-{} {}:{}:{}",
    ),
    (rf"{_YEAR}{_GAP}?(\d\d){_GAP}?(\d\d)[-t_ /]?(\d\d)[-_:.h]?(\d\d)", "{}-{}-{} {}:{}"),
    (rf"{_YEAR}{_GAP}?(\d\d){_GAP}?(\d\d)(?:t|(?=[-_ ]?\d\dh)[-_ ]?)(\d\d)", "{}-{}-{} {}:00"),
    (rf"{_YEAR}{_GAP}(\d\d?){_GAP}(\d\d?)", "{}-{}-{}"),
    (rf"{_YEAR}([01]\d)([0-3]\d)", "{}-{}-{}"),
    (rf"(?<!\d)(\d\d?){_GAP}(\d\d?){_GAP}((?:19|20)?\d\d)", "{}/{}/{}"),
    (r"(?<!\d)([0-3]\d)([0-3]\d)((?:19|20)\d\d)", "{}/{}/{}"),
    (rf"(?<!\d)(\d\d?){_GAP}*(?P<month>[a-z]{{3,9}}){_GAP}*{_YEAR}", "{} {} {}"),
    (rf"(?P<month>[a-z]{{3,9}}){_GAP}*(\d\d?),?{_GAP}+{_YEAR}", "{} {} {}"),
    (rf"{_YEAR}{_GAP}?(w|q|m|week|kw){_GAP}?(\d\d?)", "{} {}{}"),
    (rf"(?<![a-z])(w|q|week|kw){_GAP}?(\d\d?){_GAP}+{_YEAR}", "{2} {0}{1}"),
    (rf"(?P<month>[a-z]{{3,9}}){_GAP}*{_YEAR}", "{} {}"),
    (rf"{_YEAR}\D*?(?<![a-z])(?P<month>[a-z]{{3,9}})\]?$", "{} {}"),
    (rf"{_YEAR}{_GAP}?(0[1-9]|1[0-2])", "{}-{}"),
    (rf"(?<!\d)(0?[1-9]|1[0-2]){_GAP}{_YEAR}", "{1}-{0}"),
    (rf"(?<![a-z])(?:period|round|step|week|day){_GAP}?(\d+)", "{}"),
    (_YEAR, "{}"),
)
"""How a date is written in a name, the most exact first, and how it is written as a time."""


def dates_in(names: list[str]) -> list[str]:
    """Each name's date, or "", in the one form that tells the most names apart."""
    plain = [re.sub(r"(\.[a-z]{2,7})+$", "", unaccented(name).lower()) for name in names]
    paths = [name.split("/") for name in plain]
    # The shortest end of the path goes first, as a folder may bear the date of the download.
    readings = [
        [_date("/".join(path[-depth:]), *form) for path in paths]
        for depth in range(1, min(max(map(len, paths)), 5) + 1)
        for form in _FORMS
    ]
    return max(readings, key=lambda dates: len(set(dates) - {""}))


def _date(name: str, pattern: str, spelling: str) -> str:
    """The last date counts, since a folder's name comes before its file's."""
    dates = [
        spelling.format(*found.groups())
        for found in re.finditer(rf"{pattern}(?!\d)", name)
        if "month" not in found.groupdict() or month_number(found["month"])
    ]
    return dates[-1] if dates else ""
