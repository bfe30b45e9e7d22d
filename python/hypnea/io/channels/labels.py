"""What a channel's label, unit and transducer say about its role."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache

from hypnea.io.channels.extra_labels import find_extra_role, names_a_gas, suggest_extra_role
from hypnea.io.channels.words import AFFIX, UNKNOWN, split_label
from hypnea.io.text import fold, fold_name
from hypnea.recording import BELT_ROLES, BREATHING_ROLES, FLOW_ROLES

# A DOUBTFUL channel is used only if its content bears its label out.
FIRST, SECOND, DIFFERENCE, ELECTRODE, LESSER, DOUBTFUL, LAST_RESORT, FROM_BELTS = range(8)
# Labels whose words do not tell all: those of public sleep databases.
WHOLE_LABELS = {
    "resp c": ("thorax", FIRST),
    "resp a": ("abdomen", FIRST),
    "resp n": ("airflow", FIRST),
    "resp (nasal)": ("airflow", FIRST),
    "vth": ("thorax", SECOND),
    "vab": ("abdomen", SECOND),
    "naf2p-a1": ("nasal_pressure", SECOND),
    "new a": ("airflow", SECOND),
    "ii": ("ecg", DOUBTFUL),
    "lead ii": ("ecg", SECOND),
    "hf": ("pulse", DOUBTFUL),
}
LEADS = {
    FIRST: "ecg ecgii ecglara ecgrala ecgllra ecgecg2ecg ecg1ecg2 ecg2ecg1 ecglecgr mlii",
    ELECTRODE: "ecg1 ecg2 ecg3 ecgl ecgr ecgla ecgra ecgll ecg+ ecg-",
}
LEAD_RANKS = {key: rank for rank, keys in LEADS.items() for key in keys.split()}
ELECTRODE_PAIRS = (
    ("ecg1", "ecg2"),
    ("ecg1", "ecg3"),
    ("ecg2", "ecg3"),
    ("ecgl", "ecgr"),
    ("ecg+", "ecg-"),
    ("ecgll", "ecgra"),
    ("ecgla", "ecgra"),
)
OXIMETER_WORDS = {"spo2", "o2", "oximeter", "pulse", "heart", "rate"}
FLOW_WORDS = {"thermal", "oronasal", "oral", "flow", "air", "cannula", "nasal", "npressure"}
BREATHING_WORDS = {*FLOW_WORDS, *BELT_ROLES, "pressure", "breathing"}
TRANSDUCERS = (
    ("airflow", "therm|termi"),
    ("nasal_pressure", "pres[si]|cann?ul|druc?k|ptaf"),
    ("thorax", "th?ora[xck]|chest"),
    ("abdomen", "abd|addom"),
    ("pulse", "pulserate|heartrate|^pulse$"),
    ("spo2", "s[ap]o2|saturation"),
)
PRESSURE_UNITS = ("cmh2o", "mmh2o", "mbar", "ubar", "μbar", "hpa", "pa")
RATE_UNITS = ("bpm", "1min", "beatsmin")
NOT_A_READING = re.compile("pleth|wave|status|quality")
SCALP_SITE = re.compile(r"(eeg|eog)?([lr]oc|[lr]eog|chin|(fp|[acefmopt])[1-8z]).*")
STEMS: dict[str, tuple[str, ...]] = {
    "s[ap]o2|satur|oxyg|oxim": ("spo2",),
    "puls|heart": ("pulse",),
    "flow|fluss|fluj|flux|nasal|therm|cann?ul": FLOW_ROLES,
    "th?ora[xc]|chest": ("thorax",),
    "abd": ("abdomen",),
    "e[ck]g": ("ecg",),
}


@dataclass(frozen=True)
class Meaning:
    """Of the channels that could fill a `role`, a lower `rank` is tried first.

    `key` names an ECG lead, or how much a flow's label says of its sensor: "thermal" and "cannula"
    name it, "flow" and "nasal" could be either, and so could "air", which is seldom a cannula.
    """

    role: str
    rank: int
    key: str = ""


@lru_cache(maxsize=1024)
def interpret(label: str, unit: str, transducer: str, *, is_shared: bool) -> Meaning | None:
    """`is_shared` says that another channel has the same label, which then proves little."""
    if extra := find_extra_role(label, unit):
        return Meaning(*extra)
    said = fold(transducer)
    sensor = next((role for role, word in TRANSDUCERS if said and re.search(word, said)), None)
    meaning = _read_words(label)
    if meaning is None:
        return _read_vague_label(label, sensor)
    if meaning.key in ("flow", "air", "nasal") and meaning.rank < DOUBTFUL:
        if sensor == "airflow":
            return Meaning("airflow", FIRST, "thermal")
        if sensor == "nasal_pressure" or fold(unit) in PRESSURE_UNITS:
            return Meaning("nasal_pressure", SECOND, "cannula")
    if meaning.key == "oximeter" and sensor in ("spo2", "pulse"):
        return Meaning(sensor, SECOND)
    return _read_shared_label(meaning, unit, said, sensor) if is_shared else meaning


def _read_vague_label(label: str, sensor: str | None) -> Meaning | None:
    """`sensor` is the role that the transducer names, which settles a label such as `Effort`."""
    kinds = {kind for _, kind in split_label(label)} - {"plain", AFFIX}
    if suggest_extra_role(label) == "co2" and not kinds & BREATHING_WORDS:
        return Meaning("co2", DOUBTFUL)
    if sensor and kinds and kinds <= {"breathing", "belt"}:
        return Meaning(sensor, SECOND)
    return None


def _read_shared_label(meaning: Meaning, unit: str, transducer: str, sensor: str | None) -> Meaning:
    """Tell channels with one label apart by their units and their folded transducers."""
    if meaning.role in ("spo2", "pulse"):
        if NOT_A_READING.search(transducer):
            return replace(meaning, rank=max(meaning.rank, SECOND))
        if unit == "%":
            return replace(meaning, role="spo2")
        if fold(unit) in RATE_UNITS:
            return replace(meaning, role="pulse")
    if sensor and meaning.role != "ecg":
        return replace(meaning, role=sensor)
    return meaning


@lru_cache(maxsize=1024)
def suggest_roles(label: str) -> tuple[str, ...] | None:
    """Return the roles that a label with no meaning hints at, or None if it rules them all out."""
    if extra := suggest_extra_role(label):
        # CO2 that is named after a flow sensor may be no more than that, so its content is asked.
        return None if extra == "co2" else (extra,)
    kinds, key = {kind for _, kind in split_label(label)}, fold(label)
    is_scalp = SCALP_SITE.fullmatch(key) and key != "o2" and not kinds & BREATHING_WORDS
    if "sum" in key and kinds & {"belt", "breathing"}:
        return BELT_ROLES
    is_other = {"breathing", "rate"} <= kinds or {"breathing", "ecg"} <= kinds
    is_gas = names_a_gas(label) or re.search("co2|blood", key) or {"o2", "flow"} <= kinds
    if kinds & {"not", "machine"} or is_scalp or is_other or is_gas:
        return None
    roles = find_stems(label)
    if roles or not kinds & {"breathing", "belt"} or key.startswith("mo"):
        return roles
    return BELT_ROLES if "belt" in kinds else BREATHING_ROLES


def find_stems(label: str) -> tuple[str, ...]:
    """Return the roles that any part of a label names, whatever else it says."""
    # The highest CO2 of each interval may be the only one recorded, and can show hypoventilation.
    if extra := suggest_extra_role(re.sub("(?i)max", "", label)):
        return (extra,)
    key = fold(label)
    return tuple(role for stem, roles in STEMS.items() if re.search(stem, key) for role in roles)


def _read_words(label: str) -> Meaning | None:
    if whole := WHOLE_LABELS.get(" ".join(label.casefold().replace("_", " ").split())):
        return Meaning(*whole)
    words = split_label(label)
    kinds, spellings = {kind for _, kind in words}, {word for word, _ in words}
    if "not" in kinds:
        return None
    if kinds & OXIMETER_WORDS and not ("ecg" in kinds and kinds & OXIMETER_WORDS == {"o2"}):
        meaning = _read_oximeter(label, kinds, [kind for _, kind in words])
    elif "ecg" in kinds:
        return _read_lead(label, kinds)
    else:
        meaning = None if spellings & {"co2", "blood"} else _read_breathing(kinds, spellings)
    if meaning is None:
        return None
    if kinds & {UNKNOWN, "doubtful"}:
        return replace(meaning, rank=max(meaning.rank, DOUBTFUL))
    if kinds & {"lesser", "machine"}:
        return replace(meaning, rank=max(meaning.rank, LESSER))
    return replace(meaning, rank=max(meaning.rank, SECOND)) if AFFIX in kinds else meaning


def _read_oximeter(label: str, kinds: set[str], order: list[str]) -> Meaning | None:
    if kinds & BREATHING_WORDS:  # EDF+ gives some oximeters the type Resp.
        is_typed = order[0] == "breathing" and kinds & {"spo2", "pulse"}
        if not is_typed or kinds & BREATHING_WORDS != {"breathing"}:
            return None
    if "oximeter" in kinds and "rate" not in kinds and order[-1] not in ("pulse", "heart"):
        return Meaning("spo2", SECOND if "spo2" in kinds else DOUBTFUL, "oximeter")
    if "pulse" in kinds:
        return Meaning("pulse", FIRST)
    if "heart" in kinds or fold_name(label) == "rate" or {"rate", "ecg"} <= kinds:
        return Meaning("pulse", SECOND)
    if "spo2" in kinds and "rate" not in kinds:
        return Meaning("spo2", SECOND if fold(label) in ("sat", "so2") else FIRST)
    # O2 is also an electrode, so it needs a maker's name or the like.
    is_named = "o2" in kinds and not re.search(r"eeg|ref|gnd", fold(label)) and "plain" in kinds
    return Meaning("spo2", SECOND) if is_named or re.fullmatch(r"(?i)o2\W*%\W*", label) else None


def _read_lead(label: str, kinds: set[str]) -> Meaning | None:
    if kinds & (BREATHING_WORDS - {"thorax"}):  # Breathing that was derived from the ECG.
        return None
    key = re.sub(r"^eeg|(?<=.)(eg|dr|dc|ac)$", "", fold_name(label).replace("ekg", "ecg"))
    if key == "ecg" and label.endswith(("+", "-")):
        key += label[-1]
    return Meaning("ecg", LEAD_RANKS.get(key, DOUBTFUL if UNKNOWN in kinds else SECOND), key)


def _read_breathing(kinds: set[str], spellings: set[str]) -> Meaning | None:
    if belts := kinds & set(BELT_ROLES):
        is_belt = len(belts) == 1 and not kinds & {"flow", "pressure"}
        return Meaning(belts.pop(), FIRST) if is_belt else None
    if kinds & {"machine", "belt"}:
        if "pressure" in kinds or not ("flow" in kinds or spellings & {"cflow", "xflow"}):
            return None
        is_from_belts = "belt" in kinds or "xflow" in spellings
        return Meaning("airflow", FROM_BELTS if is_from_belts else LAST_RESORT)
    if "thermal" in kinds or ("th" in spellings and "flow" in kinds):
        is_mouth_only = "oral" in kinds and "nasal" not in kinds
        return Meaning("airflow", SECOND if is_mouth_only else FIRST, "thermal")
    if kinds & {"cannula", "npressure"} or ("pressure" in kinds and kinds & FLOW_WORDS):
        return Meaning("nasal_pressure", FIRST, "cannula")
    if "pressure" in kinds:  # A cannula's, or a PAP machine's.
        rank = SECOND if "n" in spellings else DOUBTFUL
        return None if UNKNOWN in kinds else Meaning("nasal_pressure", rank, "pressure")
    return _read_flow(kinds, spellings)


def _read_flow(kinds: set[str], spellings: set[str]) -> Meaning | None:
    """Read the label of a flow that does not name its sensor."""
    if "oronasal" in kinds or {"oral", "nasal"} <= kinds or {"oro", "nasal"} <= kinds | spellings:
        return Meaning("airflow", FIRST, "oronasal")
    if "air" in kinds:
        is_airflow = "flow" in kinds and "oral" not in kinds
        return Meaning("airflow", FIRST if is_airflow else SECOND, "air")
    if "nasal" in kinds or {"p", "flow"} <= spellings:
        return Meaning("nasal_pressure", SECOND, "nasal")
    if "flow" in kinds and "c" in spellings:  # A CPAP machine's.
        return Meaning("airflow", LAST_RESORT)
    if "flow" in kinds:
        return Meaning("airflow", SECOND, "flow")
    if "oral" in kinds:
        return Meaning("airflow", DOUBTFUL, "oral")
    return None
