"""The labels of the pulse wave, beat intervals, position, CO2 and snoring, in our languages.

Each pattern must match a whole label, folded, so that a status or an index of one has no role.
"""

import re

from hypnea.io.text import fold_name
from hypnea.units import FACTORS, find_unit, name_unit

# Words that change nothing: inputs, EDF+'s types of signal, and makers.
ANY = (
    "(?:eeg|eg|dc|ac|dr|ext|aux|raw|signal|sensor|capteur|finger|ox|oxi|value|wert|valeur|valore?"
    "|resp|sound|sao2|nonin|masimo|nellcor|nox|bci|sentec|tosca|radiometer|[0-9])*"
)
ANGLE = "(?:angle|winkel|angulo|angolo|hoek|deg(?:rees?)?)"
WAVE = "(?:waveform|wave|wav|wv|welle|kurve|curve|courbe|curva|onde|onda|golf)"
PULSE = "(?:de|del|di)?(?:pulse?|pouls|pols|polso|pulso|s[ap]o2|oxi?|oximeter)"
PLETH = "(?:(?:photo|foto)?plet(?:h|h?[iy]smo?gra(?:mm?[ae]?|ph[iy]?e?|fi[ae]|fica|phique)?)?|ppg)"
CO2 = "p?a?co2"
SNORE = (
    "(?:a|c|audio|nasal|cannula|pressure|flow)?(?:snor(?:e|es|ing)?|schnarch(?:en)?|ronfl(?:ements?)?"
    "|ronquidos?|ronco|russamento|russare|snurk(?:en)?)(?:mic|micro|nasal|cannula|pressure|p|th)?"
)
POSITION = (
    "(?:body|sleep|b|ko?e?rper|lichaams?|slaap|schlaf)?(?:pos|position|posicion|posizione|posicao"
    "|positie|posture|postura|houding|lage)(?:du|del|do|de)?(?:corps|cuerpo|corpo|corporal|corporea"
    "|corporelle|body)?"
)
# For each role, the best labels first: at most four, as a later rank would mean a doubtful one.
PATTERNS = {
    "pleth": (f"{PULSE}?{WAVE}?{PLETH}{WAVE}?(?:ir)?|{PULSE}{WAVE}|{WAVE}{PULSE}",),
    "beats": ("(?:rri|ibi|(?:rr|nn|pp|interbeat|beat)interval[a-z]{0,2}|interval[a-z]{0,2}rr)",),
    "position": (POSITION, "body"),
    "co2": (
        # A transcutaneous monitor can give its readings again, corrected for their drift.
        f"(?:p?tc{CO2}|pco2)(?:dc|(?:drift)?corr(?:ected)?)",
        f"p?tc?{CO2}|{CO2}(?:tc|transcutaneous)|transcutaneous{CO2}",
        f"p?et{CO2}|{CO2}(?:et|endtidal)|endtidal{CO2}",
        f"(?:et)?{CO2}{WAVE}?|{WAVE}(?:de)?{CO2}|cap"
        f"|[ck]apno?(?:gra(?:mm?[ae]?|ph[iy]?e?|fi[ae]))?{WAVE}?",
    ),
    "snore": (SNORE, "mic|micro|mi[ck]ro(?:phone|fon|fono|fone|foon)"),
}
_NAMED_PATTERNS = "|".join(
    f"(?P<{role}_{rank}>{pattern})"
    for role, patterns in PATTERNS.items()
    for rank, pattern in enumerate(patterns)
)
LABEL = re.compile(f"{ANY}?(?:{_NAMED_PATTERNS}){ANY}(?:mmhg|kpa|torr|ms)?")
# A label with one of these stems may be of that role, unless it is only about the signal.
STEMS = {
    "co2": "co2|[ck]apn",
    "pleth": "pleth|ppg",
    "snore": "snor|schnarch|ronfl|ronqu|snurk",
    "position": "posi[tcz](?!iv)|postur",
    "beats": "^(?:rri|ibi)|(?:rr|beat)interval",
}
ABOUT_THE_SIGNAL = re.compile(
    "status|state$|rate$|qualit|inde[xk]|event|alar|limit|ampl|varia|power|flow|fluss|freq"
    "|^(?:fi|in|insp|v|rr|br)p?co2|co2(?:insp|rr|br)|s[ap]o2co2|puls.*co2"
    "|co2(?:puls|pr(?![eo])|hr|s[ap]o2)|absolute|relative|thora|abd|chest"
)
# These count only at the start of a word, as they also occur in `calibrated` and `Capnostat`.
ABOUT_THE_SIGNAL_FIRST = re.compile("stat|count|temp|heat|rate|min(?!e)|max", re.IGNORECASE)
WORD = re.compile("[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
CO2_IN_WORDS = re.compile(
    "carbondioxide|kohlen(?:stoff)?dioxid|dioxydedecarbone|dioxidodecarbono|anidridecarbonica"
    "|kool(?:stof)?dioxide|^endtidal$"
)
# Other things have these names too, such as the respiratory rate, so the numbers must agree.
MAY_BE_INTERVALS = re.compile(
    "(?:ecg|hrv)?(?:(?:rr|nn|pp)i?(?:abstand)?|interval[a-z]{0,2})(?:m?s|msec)?"
)
GAS = re.compile("co2|fio2|(?<!s)pa?o2")


def is_position_angle(label: str) -> bool:
    rest, angles = re.subn(f"{ANGLE}(?:de)?", "", _fold_label(label))
    return angles > 0 and re.fullmatch(f"{POSITION}|body", rest) is not None


def names_a_gas(label: str) -> bool:
    return GAS.search(_fold_label(label)) is not None


def may_name_intervals(label: str) -> bool:
    return MAY_BE_INTERVALS.fullmatch(fold_name(label)) is not None


def suggest_extra_role(label: str) -> str | None:
    """Return the role that a label hints at, where some of its words are not known."""
    name = _fold_label(label)
    if ABOUT_THE_SIGNAL.search(name) or any(map(ABOUT_THE_SIGNAL_FIRST.match, WORD.findall(label))):
        return None
    return next((role for role, stem in STEMS.items() if re.search(stem, name)), None)


def find_extra_role(label: str, unit: str) -> tuple[str, int] | None:
    """Return the role and its rank. RR is also the respiratory rate, so it needs its unit."""
    is_in_time = (name_unit(unit) or find_unit(label)) in FACTORS["beats"]
    if is_in_time and re.fullmatch("rr(?:m?s|msec)?", fold_name(label)):
        return "beats", 0
    if not (match := LABEL.fullmatch(_fold_label(label))):
        return None
    role, _, rank = str(match.lastgroup).partition("_")
    return role, int(rank)


def _fold_label(label: str) -> str:
    """Technicians type ETC02 with a zero. DC02 is an input's number, and TcO2 is oxygen."""
    label = re.sub("^([Tt]c)O2", r"\1PO2", label)
    name = fold_name(label[:64]).replace("tc02", "tco2").replace("pc02", "pco2")
    return CO2_IN_WORDS.sub("co2", name)
