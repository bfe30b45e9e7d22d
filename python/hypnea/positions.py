"""The names of body positions. Makers' codes differ, so a code is only ever named by words."""

import math
import re
import unicodedata
from collections.abc import Mapping

from hypnea.arrays import is_number
from hypnea.errors import InputError

SUPINE, UNKNOWN = "supine", "unknown"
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
FILLERS = "body|position|pos|lying|on|the|lage|korperlage|decubit(us|o)|sur|le|posicion|posizione"
FILLERS += "|posicao|houding|lado|lato|fianco|changed?|to"
LEGEND = re.compile(r"(-?\d+(?:\.\d+)?) *[=:] *([^\W\d](?:[^\W\d]|[ -](?=[^\W\d]))*)")
GAP_LEGEND = re.compile(r"(-?\d{1,6})=no signal")  # As `write_edf` puts it.

Names = tuple[tuple[float, str], ...]


def name_position(text: str) -> str | None:
    """Return our name for a position in any of our languages, if that is all the text says."""
    plain = unicodedata.normalize("NFKD", text[:80]).encode("ascii", "ignore").decode().lower()
    words = re.sub(rf"\b({FILLERS})\b", " ", re.sub(r"[\W_]", " ", plain))
    words, side = " ".join(words.split()), WORDS["side"]
    found = (
        n for n, own in WORDS.items() if re.fullmatch(f"(({side}) )?({own})( ({side}))?", words)
    )
    return next(found, None)


def read_legend(text: str) -> Names:
    """Read a list such as `1=left 3=supine`."""
    pairs = ((float(code), name_position(words)) for code, words in LEGEND.findall(text))
    return tuple((code, name) for code, name in pairs if name)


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
        if not (is_number(code) and -math.inf < code < 1e15 and name):
            raise InputError(
                f"positions cannot hold {code!r:.40}: {words!r:.40}: give a number, and one of "
                f"{', '.join(reversed(WORDS))}."
            )
        names.append((float(code), name))
    return tuple(names)
