"""What a column's name says that it holds. A harvest is recognised by whole words, never by a part of one."""

import re
import unicodedata
from enum import IntEnum


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These name irradiance wherever they stand in a name.
_IRRADIANCE_WORDS = _vocabulary(
    "ghi gti poa globhor globinc irradiance irradiation insolation radiation pyranometer solarradiation "
    "solarirradiance solrad srad ssrd swd swin swdown irradiancia irradianza irradiacion radiacion radiacao "
    "radiazione rayonnement straling strahlung globalstrahlung solarstrahlung einstrahlung sonneneinstrahlung 日射量 "
    "全天日射量"
)
# These have other uses, as in "sun height", so they count only where every other word of the name is known too.
_LIKELY_IRRADIANCE_WORDS = _vocabulary("solar global glob irr irrad rad solarrad insol sw shortwave slr slrk pyrano")
_HARVEST_WORDS = _vocabulary(
    "harvest harvested power energy light sunlight daylight illuminance lux lx sun pv value reading"
)
_TOTAL_WORDS = _vocabulary("energy total counter cumulative accumulated yield meter today wh kwh mwh j kj mj")
_ID_WORDS = _vocabulary("id meter station site sensor device serial node logger inverter plant source key")
_NEUTRAL_WORDS = _vocabulary(
    "avg average mean tot total raw measured level intensity output input in incoming down dwn dw downwelling "
    "horizontal horiz hor hz plane surface sfc allsky panel cell array sensor roof site outdoor indoor ambient east "
    "west north south dc ac w wh j mw kw uw kwh mj kj watt watts k m u wm"
)
_UNIT = re.compile(r"(?<![a-z])[km]?(wh?|j|watts?) ?(/ ?|per )(sq ?)?c?m|w.?m.?-2|(?<![a-z])w_?m2", re.IGNORECASE)
_SYMBOL = re.compile(r"(?<![a-z])g\(([hi])\)")
# A part of a word is enough to rule a column out, since that can only lead to a question.
_NO_HARVEST = re.compile(
    r"temp(?!o)|humid|pressure|zenith|azim|angle|elevation|height|altitude|flag|quality|status|uncert|品質|均質"
    r"|(?<![a-z])(qc|id|h.?sun)(?![a-z])"
)
_PART_OF_THE_LIGHT = re.compile(
    r"clear|accum|cumul|source|diffus|direct|beam|reflect|upwell|outgoing|infrared|long.?wave|extraterr|albedo|heat|soil"
    r"|volt|count|index|error|duration|serial|shield|offset|factor|thermal|gamma"
    r"|(?<![a-z])(dni|dhi|dif|bhi|bni|etrn?|toa|cs|std|net|ir|lw|out|uv[ab]?)(?![a-z])"
)
_TIME_NAME = re.compile(
    r"(?<![a-z])(t|ts|date|datum|zeit|uhrzeit|fecha|hora|heure|utc|gmt|lst|[ecmp]st|hhmm|period)(?![a-z])"
    r"|time|epoch|elapsed|unix|yyyy|日時|時刻|^(second|sec|milli|ms|minute|hour|day|doy)s?\b"
)
_COUNTER_NAME = re.compile(r"(#|n|no\.?|nr\.?|id|idx|index|row|rec|record|sample|slot|step|unnamed.*)( rn)?")
_PART_NAMES = {
    "year": "year|yr|yy|yyyy|jahr|ano|annee|年",
    "month": "month|mo|mon|mm|monat|mes|mois|月",
    "day": "day|dy|dd|tag|dia|jour|日",
    "day_of_year": "doy|jday|yday|julian day|day of year",
    "hour": "hour|hr|hh|hhmm|stunde|hora|heure|時",
    "minute": "minute|min|mi|mn|mm|分",
    "second": "second|sec|ss|秒",
}


class Likeness(IntEnum):
    """How well a name fits the harvest, from worst to best."""

    NONE = 0
    HARVEST = 1
    IRRADIANCE = 2
    GLOBAL_HORIZONTAL = 3


def plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def without_unit(name: str) -> str:
    return re.split(r"[(\[]", name)[0].strip()


def _spaced(name: str) -> str:
    """In small letters without accents, and with "SolarRad" as two words."""
    letters = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", letters).casefold()


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", _spaced(name)))


def is_wholly_known(name: str) -> bool:
    return _words(without_unit(name)) <= _IRRADIANCE_WORDS | _LIKELY_IRRADIANCE_WORDS | _HARVEST_WORDS | _NEUTRAL_WORDS


def is_no_harvest(name: str) -> bool:
    return bool(_NO_HARVEST.search(_spaced(name)))


def likeness(name: str) -> Likeness:
    if is_no_harvest(name) or _PART_OF_THE_LIGHT.search(_spaced(name)):
        return Likeness.NONE
    words, symbol = _words(name), _SYMBOL.search(plain(name))
    is_global_horizontal = (
        words & {"global", "glob"} and words & {"horizontal", "horiz", "hor"} and "illum" not in words
    )
    if words & {"ghi", "globhor"} or (symbol and symbol[1] == "h"):
        return Likeness.GLOBAL_HORIZONTAL
    known_words = words if is_wholly_known(name) else set()
    has_unit = _UNIT.search(unicodedata.normalize("NFKC", name))
    if symbol or has_unit or words & _IRRADIANCE_WORDS or known_words & _LIKELY_IRRADIANCE_WORDS:
        return Likeness.GLOBAL_HORIZONTAL if is_global_horizontal else Likeness.IRRADIANCE
    in_lux = re.search(r"[(\[]k?(lux|lx)[)\]]", plain(name))
    return Likeness.HARVEST if known_words & _HARVEST_WORDS or in_lux else Likeness.NONE


def is_total(name: str) -> bool:
    """Whether it may name an amount that is added up, and not a rate such as a power."""
    return bool(_words(name) & _TOTAL_WORDS) and likeness(name) < Likeness.IRRADIANCE


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.search(_spaced(name).strip()))


def is_counter_name(name: str) -> bool:
    return bool(_COUNTER_NAME.fullmatch(name.casefold()))


def is_id_name(name: str) -> bool:
    return bool(_words(name) & _ID_WORDS) and not likeness(name) and not names_a_time(name)


def date_parts(name: str) -> list[str]:
    """The parts of a date that the name could stand for: "MM" is the month or the minute."""
    bare = re.sub(r"[_ ](utc|lst|local|n[or]\.?|num(ber)?|#)$", "", _spaced(without_unit(name))).replace("_", " ")
    return [part for part, spellings in _PART_NAMES.items() if re.fullmatch(spellings, bare)]


def names_a_time(name: str) -> bool:
    return is_time_name(name) or bool(date_parts(name))
