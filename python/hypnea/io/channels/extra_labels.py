"""The labels of the pulse wave, beat intervals, position, CO2 and snoring, in our languages.

Each pattern must match a whole label, folded, so that a status or an index of one has no role.
"""

import re

from hypnea.io.text import fold, fold_name

ANY = "(?:eeg|eg|dc|ac|dr|ext|aux|raw|signal|sensor|capteur|finger|ox|oxi|nonin|masimo|nox|[0-9])*"
WAVE = "(?:waveform|wave|wav|wv|welle|kurve|curve|courbe|curva|onde|onda|golf)"
PULSE = "(?:de|del|di)?(?:pulse?|pouls|pols|polso|pulso|s[ap]o2|oxi?|oximeter)"
PLETH = "(?:(?:photo|foto)?plet(?:h|h?[iy]smo?gra(?:mm?[ae]?|ph[iy]?e?|fi[ae]|fica|phique)?)?|ppg)"
CO2 = "p?(?:a|)co2"
SNORE = (
    "(?:a|c|audio|nasal|cannula|pressure|flow)?(?:snor(?:e|es|ing)?|schnarch(?:en)?|ronfl(?:ements?)?"
    "|ronquidos?|ronco|russamento|russare|snurk(?:en)?)(?:mic|micro|nasal|cannula|pressure|p|th)?"
)
POSITION = (
    "(?:body|sleep|b|ko?e?rper|lichaams?|slaap|schlaf)?(?:pos|position|posicion|posizione|posicao"
    "|positie|posture|postura|houding|lage)(?:du|del|do|de)?(?:corps|cuerpo|corpo|corporal|corporea"
    "|corporelle|body)?"
)
# For each role, the best labels first: at most three, as a later rank would mean a doubtful one.
PATTERNS = {
    "pleth": (f"{PULSE}?{WAVE}?{PLETH}{WAVE}?(?:ir)?|{PULSE}{WAVE}|{WAVE}{PULSE}",),
    "beats": ("(?:rri|ibi|(?:rr|nn|pp|interbeat|beat)interval[a-z]{0,2}|interval[a-z]{0,2}rr)",),
    "position": (POSITION, "body"),
    "co2": (
        f"p?tc{CO2}|{CO2}tc|transcutaneous{CO2}",
        f"p?et{CO2}|{CO2}et|endtidal{CO2}",
        f"(?:et)?{CO2}{WAVE}?|{WAVE}(?:de)?{CO2}|[ck]apno?(?:gra(?:mm?[ae]?|ph[iy]?e?|fi[ae]))?{WAVE}?",
    ),
    "snore": (SNORE, "mic|micro|mi[ck]ro(?:phone|fon|fono|fone|foon)"),
}
COMPILED = [
    (role, rank, re.compile(f"{ANY}(?:{pattern}){ANY}(?:mmhg|kpa|torr|ms)?"))
    for role, patterns in PATTERNS.items()
    for rank, pattern in enumerate(patterns)
]


def find_extra_role(label: str, unit: str) -> tuple[str, int] | None:
    """Return the role and its rank. RR is also the respiratory rate, so it needs its unit."""
    if fold(label + unit) in ("rrms", "rrmsec", "rrs"):
        return "beats", 0
    name = fold_name(label[:64])
    return next(((role, rank) for role, rank, words in COMPILED if words.fullmatch(name)), None)
