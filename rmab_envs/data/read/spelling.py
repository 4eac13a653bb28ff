"""How people write dates, times and missing values, as patterns."""

import re
import unicodedata

import pandas as pd

MISSING = frozenset(
    [
        *("", "-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "?", "x", "\\n"),
        *("na", "n/a", "n.a.", "n.a", "n/e", "n/d", "n.d.", "k.a.", "nan", "-nan", "nat", "<na>", "nil", "none"),
        *("null", "(null)", "missing", "unknown", "no data", "not available", "undefined"),
        *("#n/a", "#na", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "#null!"),
    ]
)
MONTHS = {
    name: number
    for number, names in enumerate(
        ["jan", "feb", "mar mär mrz", "apr", "may mai", "jun", "jul", "aug", "sep", "oct okt", "nov", "dec dez"], 1
    )
    for name in names.split()
}
ZONES = {  # hours from UTC
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2},
    **{"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"aest": 10, "aedt": 11},
}

_MONTH = rf"(?:{'|'.join(MONTHS)})[a-zä]*\.?"
_DATE = rf"""
    (?:[a-z]{{2,9}}\.?,?\s+)??  # a weekday
    (?: (?P<iso_year>\d{{4}})[-/.年](?P<iso_month>\d\d?)[-/.月](?P<iso_day>\d\d?)日?
      | (?P<packed>(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)(?=$|[t\s_]|(?:\d\d){{1,3}}$)
      | (?: (?P<first>\d\d?)(?P<mark>[-/.])\ ?(?P<second>\d\d?)(?P=mark)\ ?
          | (?P<day_before>\d\d?)(?:st|nd|rd|th|\.)?[-/\s]?(?P<month_after>{_MONTH})[-/\s,]*
          | (?P<month_before>{_MONTH})[-/\s]+(?P<day_after>\d\d?)(?:st|nd|rd|th)?[-/\s,]+
        ) (?P<year>\d{{4}}|\d\d)(?!\d)
    )"""
_CLOCK = r"""
    (?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<seconds>\d\d)(?P<fraction>[.,]\d+)?)?)?
    \s*(?:(?P<half>[ap])\.?\ ?m\.?|uhr|h\b)?"""
_ZONE = rf"""
    (?:\s*\(?(?P<zone>{"|".join(ZONES)})(?![a-z])\)?)?
    (?:\s?(?P<sign>[-+])(?P<zone_hours>[01]?\d)(?::?(?P<zone_minutes>[0-5]\d))?(?![\d:./]))?"""
_UNTIL = r"""\s*(?:-|\u2013|\u2014|/|to\s|bis\s)\s*(?=\w.*\d)(?:[^,;"|]|,\s)*"""  # not on into the next cell
_REST = rf"(?P<rest>{_UNTIL}|\s*[(\[][^\d]*[)\]]|\s+(?:et|ept|pt|ct|mt|dst)|\*)?"

STAMP = re.compile(rf"^{_DATE}(?:(?:t|_|:|,?\s*(?:at\s+)?){_CLOCK}{_ZONE})?{_REST}$", re.VERBOSE)
HOUR = re.compile(
    rf"^(?:he\s*|h)?{_CLOCK}\s*(?P<repeat>[xab*]|dst)?(?:\s*(?:-|\u2013|to\s)\s*(?P<until>\d.*))?$", re.VERBOSE
)
PERIOD = re.compile(  # 7, 7.00, HE 07, Hour 3B, H2Q4
    r"^(?:(?:h[ehr]?|hour(?:[ _]?ending)?|h?ora|heure|stunde|uur|s?p|periodo?|qh?|t|slot|int(?:erval|_kwh)?)[ _.]*)?"
    r"(?P<number>\d{1,3})(?:[.,]0+)?\s*(?P<repeat>[xab*]|dst)?(?:[ _]?q(?P<quarter>[1-4]))?\s*[h시時时]?$"
)
DATES_IN_TEXT = re.compile(r"(?<!\d)(?:\d{4}[-/._]?\d\d[-/._]?\d\d|\d\d?[-/._]\d\d?[-/._]\d{4})(?!\d)")
DATE_LIKE = re.compile(r"^\W*\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}")  # meant as a date, readable or not
NULL_DATE = re.compile(  # what databases and spreadsheets write where there is no date, with the year first or last
    r"(0000|0001|1753|1899|1900|9999)[-/.]\d\d?[-/.]\d|\d\d?[-/.]\d\d?[-/.](0000|0001|1753|1899|1900|9999)|0+[-/.]0+[-/.]0"
)
TIME_NAME = re.compile(
    r"date|time|hour|stamp|period|interval|mtu|datum|zeit|day|start|arriv|begin|epoch|unix|utc|gmt|fecha|^(ts|dat[ao])$"
)
BOOKKEEPING = re.compile("publish|updat|creat|modif|issue|emisi|version|revision|generated|retriev|export")
HOUR_WORDS = frozenset(["hour", "hr", "he", "time", "stunde", "uhrzeit", "hora", "ora", "heure", "uur", "godzina"])


def tidy(cell: str) -> str:
    """A cell without what spreadsheets and typists put around it."""
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    cell = " ".join(cell.replace("\u200b", "").replace("\ufeff", "").split())
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1].strip()
    quoted = len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\""
    return (cell[1:-1] if quoted else cell.removeprefix("'")).strip()


def is_stamp(cell: str) -> bool:
    return len(cell) < 100 and STAMP.match(cell.lower()) is not None


def extract(cells: pd.Series, pattern: re.Pattern) -> pd.DataFrame:
    """The pattern's groups in each cell, all `None` where it does not match."""
    blank = (None,) * pattern.groups
    rows = [found.groups() if len(cell) < 100 and (found := pattern.match(cell.lower())) else blank for cell in cells]
    return pd.DataFrame(rows, columns=list(pattern.groupindex), dtype=object)


def plain_name(name: str) -> str:
    """A name without letter case, spacing, accents or punctuation."""
    return "".join(char for char in unicodedata.normalize("NFKD", name).casefold() if char.isalnum())


def words(name: str) -> list[str]:
    """The words of a name, in camel case too."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
