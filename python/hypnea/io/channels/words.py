"""The words of channel labels, in English, German, French, Spanish, Italian, Dutch and Portuguese.

A dot marks how short a word may be cut: `abd.omen` stands for abd, abdo, abdom, abdome and abdomen.
"""

import re
import unicodedata
from functools import lru_cache

VOCABULARY = {
    "spo2": """spo2 sao2 sa02 sp02 so2 spo sat sats osat satur.ation saturacion saturacao
        saturazione saturatie sattig.ung saettig.ung oxygen oxygene oxigen.o oxigenio ossigeno
        sauerstoff zuurstof oxygenation oxigenacion oxigenacao ossigenazione""",
    "o2": "o2",
    "oximeter": """ox oxi oxy oxim.eter oximetr.y oximetrie oximetria oximetro oxymetr.ie oxymeter
        ossimetr.ia ossimetro saturimetr.ia saturimetro""",
    "pulse": """pr pulse puls.erate pulsrate pouls pols polsslag pluse pulso polso pulsacion.es
        pulsazion.i pulsacao pulsacoes pulsation.s""",
    "heart": """hr hrate dhr bpm heart heartbeat herz herzschlag hart hartslag cardiac cardiaca
        cardiaco cardiacos cardiaque fc battit.o battiti batimento.s latido.s""",
    "rate": "rate freq.uency frequenz frequence frequenza frequentie frequencia frec.uencia ritmo",
    "thermal": """therm.istor thermist.er thermistance thermal thermo thermoc.ouple thermique
        thermisch tflow
        thermokoppel thermoelement term.istore termistor termico termica termopar
        termocoppia termocupla""",
    "oronasal": "oronas.ale nasor.al nasaloral nasalor nasobuc.cale nasobucal bucconasal newair",
    "oral": "oral orale buccal buccale bucal mund mond mouth bouche boca bocca",
    "flow": "flow flw fluss flux debit flujo flusso fluxo stroom strom stroming",
    "air": "air airlfow luft lucht aire aereo aerea aerien aria",
    "cannula": """cann.ula canul.a canule cannule kanul.e kanuele ptaf nptaf pflow nasalp naf
        lunette.s brille bril staudruck occhialini gafas""",
    "pressure": "pres.sure pression.e presion pressao druck druk prs",
    "npressure": "npres.sure",
    "nasal": "nas.ale nasaal nasales nase nasen naso nose neus nez nariz",
    "thorax": """tho.rax thorac.ic thoracique thoracal.e thorakal thoracaal tora.x torace toracico
        toracica thx chest ribcage brust brustkorb borst borstkas poitrine pecho peito petto""",
    "abdomen": "abd.omen abdomin.ale abdominaal abdomem abdm addom.e addomin.ale bauch buik ventre",
    "ecg": "ecg ekg mlii electrocard.iogram electrocardiogramme elektrokard.iogramm",
    "breathing": """res.piration respirat.ory respiratoire respiratorio respiratoria respiracion
        respiracao respiro breath.ing atem atmung adem ademhaling""",
    "belt": """eff.ort esfuerzo esf esforco sforzo inspanning anstrengung belt band banda fascia
        ceinture sangle gurt cinta cinturon rip rips piezo mov.ement movimento movimiento
        mouvement bewegung beweging""",
    "machine": """pap cpap apap bipap bpap ipap epap ppc niv vni cflow cpres.sure xflow mask maske
        masker masque mascara mascarilla maschera prisma flowg.enerator 40ms ventil.ator""",
    # A second-best source of the same signal.
    "lesser": """bb co2 tc sentec tosca cal fast schnell raw roh rohdaten backup derived
        induct.ance induktanz""",
    "doubtful": "mean avg average mittel moyenne media medio gemiddeld",
    "plain": """eeg gnd ref dc ac eg dr cu ext aux in th patient pat signal sensor capteur channel
        level nivel niveau livello gehalt gehalte taux value wert valeur valor valore waarde percent
        pct blood blut bloed sang sangre sangue de del di da do du en im nel no type finger doigt
        dedo dito vinger masimo nonin xpod nellcor radical embla nox alice compumedics braebon
        somno somnomedics natus resmed apnealink philips salter protech ii iii iihf""",
    "not": """stat state min max sd std var lim hrv rr rri pi pvi bp abp ptt pwa pwv imp amp db mic
        emg eog leg sum ok err iq siq sq et etco2 fio2 set low high vol evt idx id code flag temp
        pos sn pes oes eso lux crc""",
}
# Wherever these stand, the channel is about a signal, or is another one.
NOT_THE_SIGNAL = re.compile(
    """pleth|plet[ih]s|ppg|wave|welle|kurve|curv|golf|^ond[ae]|ond[ae]$|status|estado|stato|etat$
    |[qkc]ualit|kwalit|calidad|qualid|confid|valid|snor|schnarch|ronfl|ronqu|ronc|russ|snurk|limit
    |flatt|leak|leck|fuite|fuga|perdit|lek$|imped|ampl|inde[xk]|indice|interval|varia|transit
    |alar|remind|erinner|rappel|recordat|promem|herinn|lembr|event|ereign|desat|entsat|drop|basel
    |thresh|target|minim|maxim|nadir|phase|volum|minutev|sound|audio|phag|fag[oi]|batter|perfus
    |posit|lage$|trigg|setting|einstell|apn[eo](?!al)|hypop|temper|arteri|systol|diastol|durat|count|resist
    |ratio$|axis|achse$|^(?:axe|eje|asse|eixo|acc)[xyz]$|^[xyz]as$|accel|beschleun|gravit|gyro
    |(?<!s)angle|posangle|winkel|elevat|inclin|rotat|^roll$|^pos[xyz]$
    |activit|aktivit|light|licht
    """.replace("\n    ", "")
)
UNITS = re.compile(r"(beats|\b1|\bb|\bl)? ?(/ ?|per )min(ute)?\b|\.[12]s$|cm ?h2o")
BEATS_A_MINUTE = re.compile(
    r"(beats|(herz)?schlae?ge|battements|slagen) ?(/|per|pro|par) ?min(ute|uut)?\.?"
)
LEAD = re.compile(r"(e[ck]g|[ilrav\d])+f?")
PARTS = re.compile(r"[^\W_]+")
UNKNOWN, AFFIX = "unknown", "affix"
LONGEST_LABEL = 64


def _list_spellings() -> dict[str, str]:
    kinds: dict[str, str] = {}
    for kind, words in VOCABULARY.items():
        for word in words.split():
            stem, _, tail = word.partition(".")
            kinds |= {stem + tail[:length]: kind for length in range(len(tail) + 1)}
    return kinds


KINDS = _list_spellings()


@lru_cache(maxsize=1024)
def split_label(label: str) -> tuple[tuple[str, str], ...]:
    """Return each word of a label with its kind, whether or not anything stands between them."""
    text = unicodedata.normalize("NFKD", label[:LONGEST_LABEL]).casefold()
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = "bpm" if BEATS_A_MINUTE.fullmatch(text.strip()) else UNITS.sub(" ", text)
    parts = PARTS.findall(text)
    joined = "".join(parts)
    # ResMed's summaries end in a percentile, as in SpO2.95.
    if NOT_THE_SIGNAL.search(joined) or re.search(r"\.\d\d$", text):
        return ((joined, "not"),)
    if joined in KINDS:
        return ((joined, KINDS[joined]),)
    parts = re.sub(
        r"\b(b b|new air|h r|p r)\b", lambda m: m[0].replace(" ", ""), " ".join(parts)
    ).split()
    bracketed = PARTS.findall("".join(re.findall(r".[(\[](.*)", text)))
    words: list[tuple[str, str]] = []
    for part in parts:
        is_slight = len(part) <= 3 or part in bracketed
        words += _split_part(part) or [(part, AFFIX if is_slight else UNKNOWN)]
    return tuple(words)


@lru_cache(maxsize=4096)
def _split_part(part: str) -> tuple[tuple[str, str], ...]:
    """Split a compound into known words and numbers, or return nothing."""
    for cut in range(len(part), 0, -1):
        word, rest = part[:cut], part[cut:]
        kind = KINDS.get(word) or (AFFIX if word.isdigit() and not rest else None)
        is_tail = (len(rest) <= 2 and rest not in KINDS) or LEAD.fullmatch(rest)
        if kind in ("ecg", "thorax", "abdomen") and is_tail:
            return ((word, kind), (rest, AFFIX)) if rest else ((word, kind),)
        if kind and (not rest or _split_part(rest)):
            return ((word, kind), *_split_part(rest))
    return ()
