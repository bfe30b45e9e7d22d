"""What a scoring's name for a stage or an event means."""

import json
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from functools import lru_cache

from hypnea.errors import InputError
from hypnea.io.content import FileSource, open_content
from hypnea.io.scorings.words import APNEA_HINT, PARTS, split_words, tag_word
from hypnea.io.text import quote, read_text
from hypnea.result_parts import DEEP, LIGHT, REM, RESPIRATORY_KINDS, UNSCORABLE, WAKE

Names = Mapping[str, str | None]
STAGES = {"wake": WAKE, "light": LIGHT, "deep": DEEP, "rem": REM, "unscored": UNSCORABLE}
KINDS = (*RESPIRATORY_KINDS, "desaturation", "artefact")
# The other meanings: an arousal or a leg movement; anything else that is known to be of no use;
# a name with a word of an apnea or a stage, that cannot be made out; and one with no known word.
AROUSAL, IGNORE, SUSPECT, UNKNOWN, UNSURE = "arousal", "ignore", "suspect", "unknown", "unsure"
NUMBERED = {"0": "wake", "1": "light", "2": "light", "3": "deep", "4": "deep", "5": "rem"}
LETTERS = {"w": "wake", "r": "rem"} | dict.fromkeys(("?", "u", "m", "mt", "l"), "unscored")
ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}
TYPES = {"obstructive": "obstructive", "central": "central", "mixed": "mixed"}
TYPE_LETTERS = {"o": "obstructive", "c": "central", "z": "central", "m": "mixed"}
SHORT_HEADS = {"a": "apnea", "ap": "apnea", "h": "hypopnea", "hyp": "hypopnea", "hypo": "hypopnea"}
HEADS = ("apnea", "hypopnea", "desaturation", "artefact", "unsure", "arousal")


@lru_cache(maxsize=4096)
def understand(name: str) -> str:
    """Return one of STAGES or KINDS, or why the name is neither."""
    if name in KINDS:
        return name
    tags = list_tags(name)
    words = [tag for tag in tags if not tag[0].isdigit()]
    if meaning := _name_stage(tags) or _name_event(words):
        return meaning
    if any(word in TYPES or APNEA_HINT.match(word) for word in words):
        return SUSPECT
    if {"arousal", "other", "desaturation", "artefact"} & set(words):
        return IGNORE
    return SUSPECT if {"respiratory", "stage", "n"} & set(words) else UNKNOWN


def count_unknown_words(name: str) -> int:
    known = (*PARTS, "arousal", "other")
    return sum(len(tag) > 2 and tag.isalpha() and tag not in known for tag in list_tags(name))


def list_tags(name: str) -> list[str]:
    return [tag for word in split_words(name) for tag in tag_word(word) if tag != "filler"]


def _name_stage(tags: list[str]) -> str | None:
    is_called_stage = bool({"stage", "sleep"} & set(tags))
    rest = [ROMAN.get(tag, tag) for tag in tags if tag not in ("stage", "sleep")]
    if rest and rest[0] in ("n", "s", "nr"):
        is_called_stage, rest = True, [tag for tag in rest if tag not in ("n", "s", "nr")]
    if not rest:
        return "unscored" if tags == ["sleep", "stage"] else None
    meanings = {
        tag if tag in STAGES else LETTERS.get(tag) or (NUMBERED.get(tag) if is_called_stage else "")
        for tag in rest
    }
    return meanings.pop() or None if len(meanings) == 1 else None


def _name_event(words: list[str]) -> str | None:
    if "oxygen" in words and "drop" in words:
        words = ["desaturation" if word == "drop" else word for word in words]
    is_typed = any(word in TYPES for word in words)
    words = [SHORT_HEADS.get(w, w) if is_typed or len(w) > 2 else w for w in words]
    head = next((word for word in words if word in HEADS), None)
    if head == "arousal":
        return AROUSAL
    rest = set(words) - {head, "respiratory", "event", "oxygen", "drop", "with"}
    is_prefixed = {"respiratory", "event"} <= set(words)
    if head not in ("apnea", "hypopnea"):
        if rest:
            return None
        if not is_prefixed:
            return head
        return SUSPECT if head else "respiratory"
    # `Hypopnea with arousal` is a hypopnea, but `Hypopnea arousal` may be the arousal after one.
    rest -= {"desaturation", "s", *(["arousal"] if is_prefixed or "with" in words else [])}
    if rest in ({"apnea"}, {"hypopnea"}):
        return "respiratory"
    types = {TYPES.get(word) or TYPE_LETTERS.get(word) for word in rest}
    if None in types or len(types) > 1:
        return SUSPECT
    return f"{types.pop()}_apnea" if types and head == "apnea" else head


class NameMap:
    """A user's meanings for names, ahead of the usual ones. In a name, `*` stands for any text."""

    def __init__(self, names: Names | None) -> None:
        if not isinstance(names, Mapping | None):
            raise InputError(f"names cannot be a {type(names).__name__}: give a dict.")
        self._meanings = {
            _simplify(str(name)).replace("[", "[[]").replace("?", "[?]"): _check(name, meaning)
            for name, meaning in (names or {}).items()
        }

    def find(self, name: str) -> str | None:
        texts = {_simplify(name), _simplify(name.partition("|")[0])} if self._meanings else ()
        for pattern, meaning in self._meanings.items():
            if any(fnmatchcase(text, pattern) for text in texts):
                return meaning
        return None


def parse_names(options: Iterable[str] | None) -> dict[str, str]:
    """Gather the values of `--names`, each NAME=MEANING or the path of a file of them."""
    names: dict[str, str] = {}
    for option in options or ():
        name, equals, meaning = option.rpartition("=")
        names |= (
            {name: meaning} if equals and not os.access(option, os.F_OK) else read_names(option)
        )
    NameMap(names)  # A mistake is told once, and not for each night.
    return names


def read_names(source: FileSource) -> dict[str, str]:
    """Read a JSON object, or lines of NAME=MEANING. A tab, comma or semicolon serves for `=`."""
    with open_content(source) as content:
        text, where = read_text(content, most_mb=1), content.name
    if text.lstrip().startswith("{"):
        try:
            return {name: meaning or IGNORE for name, meaning in json.loads(text).items()}
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{where} is not valid JSON ({error}): correct it.", code="file_damaged"
            ) from error
    names: dict[str, str] = {}
    for number, line in enumerate(text.splitlines(), 1):
        if not (line := line.strip(" \t,;")) or line.startswith("#"):
            continue
        if not (pair := re.fullmatch(r"(.+)[=\t,;](.+)", line)):
            raise InputError(
                f"Line {number} of {where} is {quote(line)}: write NAME=MEANING.",
                code="file_damaged",
            )
        name, meaning = (cell.strip(' "') for cell in pair.groups())
        if names or name.casefold() != "name":
            names[name] = meaning
    return names


def _simplify(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _check(name: str, meaning: object) -> str:
    if meaning is None or _simplify(str(meaning)) == IGNORE:
        return IGNORE
    if isinstance(meaning, str) and (known := understand(meaning)) in (*STAGES, *KINDS):
        return known
    raise InputError(
        f"The name {quote(str(name))} cannot mean {quote(str(meaning))}: "
        f"choose from {', '.join((*KINDS, *STAGES))} and ignore."
    )
