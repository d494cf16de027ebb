"""What a heading says: which time its column holds, and in which unit."""

import re
import unicodedata
from enum import IntEnum
from typing import Literal, NamedTuple

from stlemq_model.core.units import SECONDS

Kind = Literal["life", "repair"]
Edge = Literal["start", "end"]


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


UNIT_SECONDS = SECONDS | {"milliseconds": 1e-3, "months": SECONDS["years"] / 12}
_SPELLINGS = {
    "milliseconds": "ms msec millis millisecond milliseconds",
    "seconds": "s sec secs second seconds sek sekunden segundos secondes",
    "minutes": "m mn min mins minute minutes minuten minutos",
    "hours": "h hr hrs hour hours std stunden horas heures",
    "days": "d day days tage dias jours",
    "weeks": "w wk wks week weeks",
    "months": "month months",
    "years": "y yr yrs year years",
}
UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
# "Hour" or "Day" alone heads a part of a date, and "Hours" or "Days" a length of time.
_DATE_PARTS = _words("hour minute second day week month year d m y w s")

_LIFE = _words("run runtime running up uptime life lifetime ttf tbf operating production laufzeit")
_BETWEEN = _words("between since before until")
_STOP = _words(
    "down downtime dt stop stops stoppage stopped repair ttr outage breakdown lost delay "
    "unplanned unscheduled stillstand ausfallzeit parada arret"
)
_FAULT = _words("fail failure failures failed fault malfunction alarm event incident")
_LENGTH = _words("duration dur length elapsed dauer duracion duree durata")
_LENGTH_ALONE = _words("runtime uptime lifetime life ttf tbf downtime ttr laufzeit ausfallzeit")
_START = _words(
    "start started starts begin began beginning opened from beginn anfang von inicio debut"
)
_END = _words(
    "end ended ends ending finish finished to until complete completed completion restart "
    "restarted resume resumed restored resolved repaired fixed cleared closed ende bis fin fim"
)
_DATE = _words("date day datum fecha data")
_WHEN = _DATE | _words("time timestamp datetime stamp ts clock at on utc local zeit uhrzeit hora")
_FILLER = _words("of the in to and total machine actual")
_OTHER_SPAN = _words("shift order batch job week month period modified updated due")
_NOT_ONE_TIME = _words(
    "planned scheduled expected estimated target cumulative average avg mean max cost count "
    "percent pct cycle setup response waiting labor labour"
)
_JOINED_UNIT = "hours|hrs?|h|minutes|mins?|days|seconds|secs?|ms"
_JOINED = re.compile(
    r"(start|end|stop|begin|finish|repair|run|life|down|up|downtime|runtime|lifetime|duration|time)"
    rf"(time|date|datetime|start|end|zeit|{_JOINED_UNIT})({_JOINED_UNIT})?"
)


class Match(IntEnum):
    """How surely a heading names what is looked for."""

    NONE = 0
    LOOSE = 1  # among words that we do not know: "Production Downtime Duration"
    GENERAL = 2  # "Duration"
    EXACT = 3  # "Repair time"


class Heading(NamedTuple):
    words: frozenset[str]  # without the unit
    unit: str | None
    unit_word: str | None  # the unit as it is spelt
    clock_format: str | None  # "hh:mm" or "mm:ss", where the heading shows one
    packed: str | None = None  # "." or "", where it shows a clock as one number: h.mm or hhmm

    @property
    def kind(self) -> Kind | None:
        """Whether a length of time under this heading is a life or a repair, if it says."""
        if self.words & _BETWEEN or (self.words & _LIFE and not self.words & _STOP):
            return "life"
        if self.words - {"time"} == {"machine"}:  # "Machine hours"
            return "life"
        if self.words & _STOP:
            return "repair"
        if self.words & {"failure", "fail"} and not self.words & _LENGTH:
            return "life"  # "time to failure", but not "failure duration"
        return "repair" if self.words & _FAULT - {"event"} else None

    def as_length(self, kind: Kind) -> Match:
        """Whether it heads the length of a life, or of a repair."""
        if not self.words:
            return Match.GENERAL if self.unit and self.unit_word not in _DATE_PARTS else Match.NONE
        is_length = self.words & (_LENGTH | _LENGTH_ALONE | {"time"}) or self.unit
        is_edge = self.words & (_START | _END | _DATE) - {"to", "until"}
        if not is_length or is_edge or self.words & (_NOT_ONE_TIME | _OTHER_SPAN):
            return Match.NONE
        if self.kind not in (kind, None):
            return Match.NONE
        if self.words <= _LIFE | _BETWEEN | _STOP | _FAULT | _LENGTH | _FILLER | {"time"}:
            return Match.EXACT if self.kind else Match.GENERAL
        return Match.LOOSE if self.kind or self.words & _LENGTH else Match.NONE

    def as_edge(self, edge: Edge) -> Match:
        """Whether it heads the start of a stop, or its end."""
        own, other = (_START, _END) if edge == "start" else (_END, _START)
        if not self.words & own or self.words & other - {"to"}:
            return Match.NONE
        is_of_a_run = self.words & _LIFE - {"up"} and not self.words & _STOP
        if is_of_a_run or self.words & (_OTHER_SPAN | _NOT_ONE_TIME):
            return Match.NONE
        if self.words <= own | _WHEN | _STOP | _FAULT | _FILLER:
            return Match.EXACT
        return Match.NONE if self.words & own <= {"to", "from"} else Match.LOOSE

    @property
    def subject(self) -> frozenset[str]:
        """What it is the date or time of: the same for "Stop date" and "Stop time"."""
        return self.words - _WHEN - _FILLER

    def says_only(self, *allowed: str) -> bool:
        """Whether it is one of these words, with at most "time", "date" and the like beside it."""
        return bool(self.words & set(allowed)) and self.words <= _WHEN | _FILLER | set(allowed)

    @property
    def is_a_timestamp(self) -> bool:
        """Whether it says when something happened: "Timestamp", "Date", "Failure time"."""
        known = _WHEN | _STOP | _FAULT | _FILLER | {"occurred", "reported"}
        return bool(self.words & _WHEN) and self.words <= known


def read_heading(text: str) -> Heading:
    """Take a heading apart, however it is spelt: "DowntimeMin", "down_time [min]"."""
    text = unicodedata.normalize("NFKD", text)
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = re.sub(r"(?<=[a-z]{2}|In)(?=[A-Z][A-Za-z])", " ", text).casefold()
    clock_format = packed = None
    if shown := re.search(r"\b(h+[:.]mm(:ss)?|hhmm|m+[:.]ss|mmss)\b", text):
        clock_format = "hh:mm" if shown[0].startswith("h") else "mm:ss"
        if ":" not in shown[0]:
            packed = "." if "." in shown[0] else ""
        text = text.replace(shown[0], " ")
    brackets = r"[(\[](.*?)[)\]]"
    words = _split(re.sub(brackets, " ", text))
    remarks = _split(" ".join(re.findall(brackets, text)))
    if not words:
        words, remarks = remarks, []
    is_plain = "/" not in text and not any(map(str.isdigit, remarks))  # unlike "(1000 h)"
    spelt = [word for word in remarks if word in UNITS and is_plain]
    spelt += [word for word in words if word in UNITS and _is_unit(word, words)]
    unit_word = spelt[0] if spelt else None
    unit = UNITS.get(unit_word or "")
    return Heading(frozenset(words) - set(spelt), unit, unit_word, clock_format, packed)


def unit_per(text: str) -> str | None:
    """The unit of time in the heading of a rate: "Rate (pieces/h)", "rate_per_day"."""
    found = re.search(r"(?:/|(?<![a-z])per)[\W_]*([a-z]+)", text.casefold())
    return UNITS.get(found[1]) if found else None


def _split(text: str) -> list[str]:
    words: list[str] = []
    for word in re.findall(r"[^\W_]+", text):
        joined = word not in _LENGTH_ALONE and _JOINED.fullmatch(word)
        words += filter(None, joined.groups()) if joined else [word]
    return words


def _is_unit(word: str, words: list[str]) -> bool:
    """There is a unit in "Downtime min", but none in "Start day" or "Hour of day"."""
    if word not in _DATE_PARTS:
        return True
    return word == words[-1] and bool(set(words) & (_LENGTH | _LENGTH_ALONE | _STOP | {"time"}))
