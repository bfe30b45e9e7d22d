"""The words of event and stage names, without case or accents.

They are English, German, French, Spanish, Italian, Dutch and Portuguese.
"""

import re
import unicodedata

_PNEA = r"pn(?:oea|eia|e[aeu]|oe)(?:en|s|n)?"
# These may be run together, as in `obstructiveapnea` and `Tiefschlaf`. The first match wins.
PARTS = {
    "hypopnea": rf"(?:h[yi]|i)po{_PNEA}",
    "apnea": rf"a{_PNEA}|atem(?:stillstand|pause|aussetzer)|adem(?:stop|pauze|stilstand)",
    "obstructive": r"ob?stru[ckt]?ti(?:eve|ef|ve[rsn]?|v[ao]s?|v|fs?)|obs(?:tr?)?$",
    "central": r"[cz]entra(?:al|l(?:e[rsn]?)?|is|ux)|[cz]en(?:tr?)?$",
    "mixed": r"mix(?:ed|t[aeo]s?)?|mist[aeo]s?|gemischt(?:e[rsn]?)?|gemengde?|misch",
    "desaturation": r"des+at(?:ura(?:tion|cion|zion[ei]|cao|coes|tie))?e?s?|entsae?ttigung(?:en)?",
    "artefact": r"art[ei]fa[ckt]?t[eio]?s?",
    "unsure": r"unsure",
    "respiratory": r"respirat(?:ory|oire?|ori[oa]|orische?s?)|resp|atmungs|atem|adem(?:halings)?",
    "event": r"evenement|evento?s?|ereignis(?:se)?|gebeurtenis",
    "unscored": r"unscor(?:ed|able)|unstaged|notscored|unbewertet|ongescoord|movementtime",
    "stage": r"stages?|e?stadio|stadium|stade|estagio|etapa|(?:f|ph)ase",
    "sleep": r"sleep|schlaf|sommeil|sueno|sonn?o|slaap",
    "wake": r"a?wake(?:fulness)?|wach|eveil(?:le)?|veille|vigilia|despi?erto|s?vegli[ao]|wakker"
    r"|waak|acordado",
    "n": r"n(?:on)?rem",
    "rem": r"rem",
    "light": r"light|leicht(?:er)?|leger|ligero|leggero|lichte?|leve",
    "deep": r"deep|tief(?:er)?|profond[oe]?|profundo|diepe?|slowwave|sws",
    "oxygen": r"oxygen[eo]?|sauerstoff|oxigeni?o|ossigeno|zuurstof",
    "drop": r"drop|abfall|chute|caida|calo|daling|queda",
    "with": r"(?:with|w?mit|avec|con|met|com)$",
    "filler": r"(?:de?|del|di|d[ou]|del?la|of|van|type?|tipo|dur|s?ec|min|max|nadir|lent[eo]?"
    r"|signal|(?:air)?flow|nasale?|pressure|therm(?:istor)?|manu[ae]ll?|auto(?:matic)?|user|scored"
    r"|relative?|unclassified|unspecified|aasm|rk|psg|nsrr|nox|embla|natus|alice|somno|eg)$",
}
PART = re.compile("|".join(f"(?P<{tag}>{pattern})" for tag, pattern in PARTS.items()))
# How the words start of what is scored besides, and is neither an apnea nor a stage.
AROUSAL = re.compile(
    r"(?:mi[ck]ro)?(?:arous|despert|r?eveil|risvegl)|aro$|weck|ontwak|rera$|p?lm[sw]?$|limb|legs?$"
    r"|bein|jamb|piern|gamb|been|pern"
)
OTHER = re.compile(
    r"snor|schnarch|ronf|ronq|ronc|russ|snurk|mov|mouv|beweg|activ[ie][td]|aktivit|body|korper"
    r"|posi[tcz]|postur|lage$|supin|pron[eo]|left|right|upright|links|rechts|rucken|bauch|aufrecht"
    r"|gauche|droit|dorsal|izquierd|derech|sinistr|destr|esquerd|direit|lights|licht|lumier|lu[cz]"
    r"|[bt](?:rad|ach|ac|aqu)[iy]|ar+h?[iy]t|asyst|sinus|heart|herz|card|kard|pul[sz]|pouls|hr$"
    r"|e[ceokm]g|[a-z]*co2|ph$|ptt|pwa|pleth|blood|temp|oximet|perio|pb$|cs[rb]?$|cheyne|parado"
    r"|(?:fluss)?limit|flatten|hypovent|normal|sigh|cough|swallow|talk|cry|brux|spind|complex|m?cap$"
    r"|alpha|seiz|spike|[abcei]?pap|bilevel|leak|leck|mask|treat|cal(?:ib|$)|kalib|biocal|imped|gain"
    r"|filter|montage|video|record|analy[sz]|start|stop$|ende?$|note|comment|bathroom|test|eyes?$"
    r"|look|blink|hold|sensor|probe|disconn|batter|invalid|exclu|threshold|phasic|tonic|rswa|rwa"
    r"|h[iy]p(?:er|ox)|photic|noise|gasp|mouth|bad$|boundary|quality|(?:ok|off|out)$"
)
# What an apnea is called in shorthand and in other languages.
APNEA_HINT = re.compile(
    r"[oczm]s?[ah]$|[ah][oczm]$|hy?p?$|apn|h[iy]pop|.*pn[eo]|ob?s?t[ur]|[cs]entra|pau[sz]|bezdech|.*пно"
)
LONGEST_NAME = 200


def split_words(name: str) -> list[str]:
    """Return a name's words and numbers, less the channel or the code that follows it."""
    text = unicodedata.normalize("NFKD", re.split(r"\||@@", name[:LONGEST_NAME])[0])
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = re.sub(r"(?i)s[ap][o0]2|(?<![a-z])o2", " oxygen ", text)
    text = re.sub(r"(?i)(?:et|tc)?co2", " co2 ", text)
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).casefold().replace("+", " with ")
    for phrase, word in (
        (r"\bno?n\W*rem", "nrem"),
        (r"sommeil\W*paradoxal|sueno\W*mor\b", "sleep rem"),
        (r"slow\W*wave", "slowwave"),
        (r"mi[ck]ro\W", "micro"),
        (r"movement[\W_]*time|no[\W_]*stage|not[\W_]*scored|non\W*(?:scor|cot)e\b", "unscored"),
    ):
        text = re.sub(phrase, word, text)
    return re.findall(r"co2|\d+(?:[.,]\d+)?|[^\W\d_]+|\?", text)


def tag_word(word: str) -> list[str]:
    """Return what each part of a word means. A number, a letter or an unknown word is itself."""
    tags, place = [], 0
    while part := PART.match(word, place):
        tags.append(str(part.lastgroup))
        place = part.end()
    if place == len(word):
        return tags
    if AROUSAL.match(word):
        return ["arousal"]
    return ["other"] if OTHER.match(word) else [word]
