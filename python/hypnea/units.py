"""The units that a file or a host can state. What is stated is believed, and never guessed at."""

import re
import unicodedata
from collections.abc import Collection, Mapping

from hypnea.errors import InputError

MMHG_PER_KPA = 7.50062
# The unit in which a `Recording` holds each role. The scale of the other roles does not matter.
OWN_UNITS = {"spo2": "%", "pulse": "bpm", "co2": "mmHg", "beats": "ms"}
# What brings a value in each unit to its role's own.
FACTORS = {
    "spo2": {"%": 1.0, "fraction": 100.0},
    "pulse": {"bpm": 1.0},
    # A per cent is of dry gas at sea level, which is 760 mmHg less 47 of water vapour.
    "co2": {"mmHg": 1.0, "kPa": MMHG_PER_KPA, "%": 7.13, "hPa": MMHG_PER_KPA / 10},
    "beats": {"ms": 1.0, "s": 1000.0, "1/1024 s": 1000 / 1024},
}
SECONDS_PER_UNIT = {
    "ns": 1e-9,
    "us": 1e-6,
    "1/1024 s": 1 / 1024,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
}
SPELLINGS = {
    "%": r"(?:vol\.? ?)?%(?: ?vol)?|per ?cent|pct|prozent|pour ?cent",
    "fraction": r"fraction",
    "bpm": r"bpm|(?:beats|1)? ?/ ?min",
    "mmHg": r"mm[ _/.\[]?hg|torr|мм рт\.? ?ст",
    "kPa": r"k ?pa",
    "hPa": r"hpa|mbar",
    "cmH2O": r"[cm]m ?h2o",
    "ppm": r"ppm",
    "volts": r"m?v",
    "celsius": r"° ?[cf]|deg ?[cf]|celsius",
    "degrees": r"°|deg(?:rees?)?|grad|rad",
    "g": r"m?g|m/s\^?2",
    "dB": r"db ?a?",
    "lux": r"lux|lx",
    "ns": r"ns|nanos(?:econds?)?",
    "us": r"[uμ]s|micros(?:econds?)?",
    "1/1024 s": r"1/1024(?: ?s(?:ec)?)?",
    "ms": r"ms(?:ecs?)?|millis(?:econd[sie]?s?|ekunden|egundos)?",
    "s": r"s|secs?|second[sie]?s?|sek(?:unden)?|segundos",
    "min": r"mins?|minute[sn]?|minutos|minuti",
    "h": r"h|hours?|hrs?|std|stunden|heures|horas",
    "samples": r"samples?",
}
# The only roles that a channel in such a unit can have. Volts are not here, because many programs
# write them on every channel.
ROLES_BY_UNIT = {
    "%": ("spo2", "co2", "airflow", "nasal_pressure", "thorax", "abdomen", "pleth", "snore"),
    "bpm": ("pulse",),
    "mmHg": ("co2", "nasal_pressure"),
    "kPa": ("co2", "nasal_pressure"),
    "hPa": ("co2", "nasal_pressure", "airflow", "snore"),
    "cmH2O": ("nasal_pressure", "airflow", "snore"),
    "celsius": ("airflow",),
    "dB": ("snore",),
    "ms": ("beats",),
    "s": ("beats",),
    "ppm": (),
    "degrees": (),
    "g": (),
    "lux": (),
}
BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
WORD_BREAK = re.compile(r"[\s_/.,-]|(?<=[a-z\d])(?=Ms|Sec|Min|[kK][pP]|mm[hH])")
# Outside brackets these are part of a name, as in `ECG V`.
NO_UNIT_AS_A_WORD = ("v", "g", "h", "hr", "std")
# These can be nothing but units, wherever they stand.
PRESSURE = re.compile(rf"(?<![a-z])(?:{SPELLINGS['mmHg']}|{SPELLINGS['kPa']})(?![a-z])")
NUMBER_AND_REST = re.compile(r"([+-]?[\d.,]*\d)\s*([^\d.,].*)")
LONGEST_UNIT, LONGEST_HEADING = 40, 80  # In characters.


def name_unit(text: str) -> str:
    """Return our spelling of a unit, or "" if the text is not one that we know."""
    text = text[:LONGEST_UNIT].replace("º", "°")
    plain = unicodedata.normalize("NFKC", text).lower().strip(" ()[]{}<>.")
    for unit, spelling in SPELLINGS.items():
        if re.fullmatch(spelling, plain):
            return unit
    return ""


def find_unit(heading: str) -> str:
    """Return the unit in a heading such as `EtCO2 (kPa)`, `RR_ms` or `%SpO2`, or ""."""
    heading = heading[:LONGEST_HEADING]
    for bracketed in BRACKETED.findall(heading):
        if unit := name_unit(bracketed):
            return unit
    if pressure := PRESSURE.search(heading.lower()):
        return name_unit(pressure[0])
    if "%" in heading:
        return "%"
    last_word = WORD_BREAK.split(heading.strip())[-1]
    if last_word.lower() in NO_UNIT_AS_A_WORD:
        return ""
    return name_unit(last_word)


def split_unit(cell: str) -> tuple[str, str]:
    """Return the number and the unit of a cell such as `41 mmHg`, or else the cell and ""."""
    if cell[-1:].isdigit():
        return cell, ""
    parts = NUMBER_AND_REST.fullmatch(cell[:LONGEST_HEADING])
    unit = name_unit(parts[2]) if parts else ""
    return (parts[1], unit) if parts and unit else (cell, "")


def remove_unit(cell: str, unit: str) -> str:
    """Return the cell without this unit. Any other stays, so that the cell is no number."""
    number, own_unit = split_unit(cell)
    return number if own_unit == unit else cell


def allows_role(unit: str, role: str) -> bool:
    return unit not in ROLES_BY_UNIT or role in ROLES_BY_UNIT[unit]


def find_factor(role: str, unit: str) -> float | None:
    """Return what brings a role's samples to its own unit, or None if `unit` does not say."""
    return FACTORS.get(role, {}).get(name_unit(unit)) if unit else None


def check_units(units: object, roles: Collection[str]) -> dict[str, str]:
    """Check the `units=` argument, and return it in our spelling."""
    if units is None:
        return {}
    if not isinstance(units, Mapping):
        raise InputError(
            f'units cannot be {units!r:.80}: map roles to units, as in {{"co2": "kPa"}}.'
        )
    for role, unit in units.items():
        if role not in roles or role not in FACTORS:
            raise InputError(
                f"units cannot name {role!r:.80}: name only those of {', '.join(FACTORS)} that are "
                "given. The scale of the other roles does not matter."
            )
        if not isinstance(unit, str) or find_factor(role, unit) is None:
            raise InputError(
                f"The unit of {role} cannot be {unit!r:.80}: use {', '.join(FACTORS[role])}."
            )
    return {role: name_unit(unit) for role, unit in units.items()}
