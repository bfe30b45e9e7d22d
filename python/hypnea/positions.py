"""The names of body positions. Makers' codes differ, so a code is only ever named by words."""

import math
import re
import unicodedata
from collections.abc import Mapping

from hypnea.arrays import is_number
from hypnea.errors import InputError

SUPINE, UNKNOWN = "supine", "unknown"
# Each name, and a pattern for its words in lower case without accents.
# In the order in which they are tried: "left side" is left, and "non-supine" is not supine.
WORDS = {
    UNKNOWN: "unknown|unbekannt|inconnue?|desconocid[oa]|sconosciut[oa]|onbekend|desconhecid[oa]",
    "non-supine": "no[nt]? ?supin[eo]|nicht ruckenlage",
    "left": "left|links|linke (seite|seitenlage)|linker ?zij|gauche|izquierd[oa]|sinistr[oa]"
    "|esquerd[oa]",
    "right": "right|rechts|rechte (seite|seitenlage)|rechter ?zij|droite?|derech[oa]|destr[oa]"
    "|direit[oa]",
    SUPINE: "supin[eoa]|back|ruc?e?c?ken(lage)?|dos|dorsale?|boca arriba|rug(ligging)?",
    "prone": "pron[eoa]|front|stomach|bauch(lage)?|ventre|ventrale?|boca abajo|buik(ligging)?",
    "upright": "upright|up|sitting|standing|aufrecht|sitzend|debout|assise?|de pie|sentad[oa]"
    "|erett[oa]|sedut[oa]|in piedi|rechtop|zittend|em pe",
    "side": "side|laterale?|seite(nlage)?|cote|zij(ligging)?",
}
# Words that say nothing of which position it is.
FILLERS = (
    "body|position|pos|lying|on|the|lage|korperlage|decubit(us|o)|sur|le|posicion|posizione"
    "|posicao|houding|lado|lato|fianco|changed?|to"
)
LONGEST_TEXT = 80
LARGEST_CODE = 1e15
_NUMBER = r"-?\d+(?:\.\d+)?"
_LETTER = r"[^\W\d]"
_PHRASE = rf"{_LETTER}(?:{_LETTER}|[ -](?={_LETTER}))*"  # Words, joined by spaces or hyphens.
LEGEND = re.compile(rf"({_NUMBER}) *[=:] *({_PHRASE})")
GAP_LEGEND = re.compile(r"(-?\d{1,6})=no signal")  # As `write_edf` puts it.

Names = tuple[tuple[float, str], ...]  # Each code, with its name.


def name_position(text: str) -> str | None:
    """Return our name for a position in any of our languages, if that is all the text says."""
    words = _to_plain_words(text[:LONGEST_TEXT])
    side = WORDS["side"]
    for name, pattern in WORDS.items():
        if re.fullmatch(f"(({side}) )?({pattern})( ({side}))?", words):
            return name
    return None


def _to_plain_words(text: str) -> str:
    """Lower case, with single spaces, and with no accents, punctuation or fillers."""
    text = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    text = re.sub(r"[\W_]", " ", text)
    text = re.sub(rf"\b({FILLERS})\b", " ", text)
    return " ".join(text.split())


def read_legend(text: str) -> Names:
    """Read a list such as `1=left 3=supine`."""
    names = []
    for code, words in LEGEND.findall(text):
        if name := name_position(words):
            names.append((float(code), name))
    return tuple(names)


def write_legend(names: Names) -> str:
    return " ".join(f"{code:g}={name}" for code, name in names)


def check_positions(positions: object) -> Names:
    """Check the `positions=` argument."""
    if positions is None:
        return ()
    if not isinstance(positions, Mapping):
        raise InputError(
            f'positions cannot be {positions!r:.80}: map codes to names, as in {{3: "supine"}}.'
        )
    names = []
    for code, words in positions.items():
        name = name_position(words) if isinstance(words, str) else None
        is_code = is_number(code) and -math.inf < code < LARGEST_CODE
        if not is_code or name is None:
            raise InputError(
                f"positions cannot hold {code!r:.40}: {words!r:.40}: give a number, and one of "
                f"{', '.join(reversed(WORDS))}."
            )
        names.append((float(code), name))
    return tuple(names)
