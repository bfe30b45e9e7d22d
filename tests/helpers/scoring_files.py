"""One made-up night, as each scoring program would export it."""

from datetime import datetime, timedelta

from hypnea.errors import InputError
from hypnea.io import read_scoring
from hypnea.io.scorings.reader import is_scoring
from hypnea.result_parts import Event

START = datetime(2025, 3, 14, 23, 58)
STAGE_WORDS = ["W", "W", "N1", "N2", "N3", "N3", "R", "N2", "N2", "N2"]
STAGES = [0, 0, 1, 1, 2, 2, 3, 1, 1, 1]
EVENTS = (
    Event("obstructive_apnea", 70, 12, 1),
    Event("hypopnea", 115, 14, 1),
    Event("central_apnea", 160, 11, 1),
    Event("mixed_apnea", 220, 16, 1),
)


def list_marks(stages, events, stage_name, event_name):
    marks = [(30 * n, 30, stage_name(word)) for n, word in enumerate(stages)]
    return sorted(marks + [(e.onset, e.duration, event_name(e.kind)) for e in events])


def title(kind):
    return kind.replace("_", " ").title()


def clock(start, seconds, pattern="%H:%M:%S"):
    return f"{start + timedelta(seconds=seconds):{pattern}}"


def nch(stages=STAGE_WORDS, events=EVENTS, start=START):
    marks = list_marks(stages, events, "Sleep stage {}".format, title)
    marks += [(0.5, 0.0, "Lights Off"), (99, 0.0, "mum of Anna says it is central apnea")]
    return "onset\tduration\tdescription\n" + "".join("{}\t{}\t{}\n".format(*m) for m in marks)


def nsrr(stages=STAGE_WORDS, events=EVENTS, start=START):
    concepts = {"W": "Wake|0", "R": "REM sleep|5", "?": "Unscored|9"}
    marks = list_marks(
        stages,
        events,
        lambda word: concepts.get(word, f"Stage {word[-1]} sleep|{word[-1]}"),
        lambda kind: f"{title(kind)}|{title(kind)}",
    )
    rows = "".join(
        f"<ScoredEvent><EventType>{'Stages|Stages' if name[-1].isdigit() else 'Respiratory'}"
        f"</EventType><EventConcept>{name}</EventConcept><Start>{onset}</Start>"
        f"<Duration>{duration}</Duration></ScoredEvent>"
        for onset, duration, name in marks
    )
    return f"<PSGAnnotation><ScoredEvents>{rows}</ScoredEvents></PSGAnnotation>"


def hsp(stages=STAGE_WORDS, events=EVENTS, start=START):
    name = "Respiratory Event - {} - Desat 91.0 %".format
    marks = list_marks(stages, events, "Sleep_stage_{}".format, lambda kind: name(title(kind)))
    marks += [(85, 3, "* Arousal - Respiratory Event"), (140, 12, name("RERA"))]
    rows = (
        f"{int(at // 30) + 1},{clock(start, at)},{length},{name}\n" for at, length, name in marks
    )
    return "epoch,time,duration,event\n" + "".join(rows)


def remlogic(stages=STAGE_WORDS, events=EVENTS, start=START, pattern="%H:%M:%S"):
    marks = list_marks(
        stages,
        events,
        lambda word: "SLEEP-" + {"W": "S0", "R": "REM"}.get(word, word.replace("N", "S")),
        lambda kind: "-".join(kind.upper().split("_")[::-1]),
    )
    return (
        "RemLogic Event Export\nPatient:\tAnna\nRecording Date:\t14/03/2025\n\n"
        "Events Included:\nHYPOPNEA\nMCAP-A1\nSLEEP-S0\n\n"
        "Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration[s]\tLocation\n"
    ) + "".join(
        f"W\tUnknown Position\t{clock(start, at, pattern)}\t{name}\t{length}\tC4-A1\n"
        for at, length, name in [*marks, (100, 8, "MCAP-A1")]
    )


def polyman(stages=STAGE_WORDS, events=EVENTS, start=START):
    return "Date, Time, Recording onset, Duration, Annotation, Linked channel\n" + "".join(
        f"{clock(start, at, '%d.%m.%y, %H.%M.%S')}, {at}, {length}, {name}, \n"
        for at, length, name in list_marks(stages, events, "Sleep stage {}".format, title)
    )


def luna(stages=STAGE_WORDS, events=EVENTS, start=START, time=lambda seconds: f"{seconds:.3f}"):
    marks = list_marks(stages, events, str, lambda kind: ":".join(kind.split("_")[::-1]))
    rows = (f"{name}\t.\t.\t{time(at)}\t{time(at + length)}\t.\n" for at, length, name in marks)
    return "# N1\n# hypopnea\nclass\tinstance\tchannel\tstart\tstop\tmeta\n" + "".join(rows)


def rml(stages=STAGE_WORDS, events=EVENTS, start=START):
    def stage(n, word):
        name = {"W": "Wake", "R": "REM"}.get(word, f"NonREM{word[-1]}")
        return f'<Stage Type="{name}" Start="{30 * n}" />'

    changes = [stage(n, word) for n, word in enumerate(stages) if not n or word != stages[n - 1]]
    rows = "".join(
        f'<Event Family="Respiratory" Type="{title(e.kind).replace(" ", "")}" Start="{e.onset}" '
        f'Duration="{e.duration}"><O2Min>90</O2Min></Event>'
        for e in events
    )
    return f"""<PatientStudy xmlns="http://www.respironics.com/PatientStudy.xsd">
<Acquisition><Sessions><Session><RecordingStart>{start.isoformat()}</RecordingStart>
<Duration>{30 * len(stages)}</Duration></Session></Sessions></Acquisition><ScoringData>
<Events>{rows}<Event Family="Cardiac" Type="LongRR" Start="9" Duration="12" />
<Event Family="Neuro" Type="Arousal" Start="40" Duration="5" /></Events><StagingData>
<MachineStaging><NeuroAdultAASMStaging>{stage(0, "R")}</NeuroAdultAASMStaging></MachineStaging>
<UserStaging><NeuroRKStaging><Stage Type="NotScored" Start="0" /></NeuroRKStaging>
<NeuroAdultAASMStaging>{"".join(changes)}</NeuroAdultAASMStaging></UserStaging>
</StagingData></ScoringData></PatientStudy>"""


def domino(stages=STAGE_WORDS, events=EVENTS, start=START, pattern="%H:%M:%S,000"):
    """Return the sleep profile and the flow events."""
    began = f"Start Time: {start:%m/%d/%Y %I:%M:%S %p}"
    profile = (
        f"Signal ID: SchlafProfil\\profil\n{began}\nUnit: \nSignal Type: Discret\n"
        "Events list: N4,N3,N2,N1,REM,Wake,Movement\nRate: 30 s\n\n"
    ) + "".join(
        f"{clock(start, 30 * n, pattern)}; {dict(W='Wake', R='REM').get(word, word)}\n"
        for n, word in enumerate(stages)
    )
    flow = f"Signal ID: FlowD\\flow\n{began}\nUnit: s\nSignal Type: Impuls\n\n" + "".join(
        f"{clock(start, e.onset, pattern)}-{clock(start, e.end)},000; {e.duration};"
        f"{title(e.kind)}\n"
        for e in events
    )
    return [profile, flow]


FORMATS = (nch, nsrr, hsp, remlogic, polyman, luna, rml, domino)


def encode(texts, encoding="utf-8"):
    return [text.encode(encoding) for text in ([texts] if isinstance(texts, str) else texts)]


SAMPLES = [content for make in FORMATS for content in encode(make())]


def is_read_soundly(content):
    """False if it is refused in one line. Anything else that goes wrong is raised."""
    try:
        is_scoring(content)
        scoring = read_scoring(content, start=START)
    except InputError as refusal:
        message = str(refusal)
    else:
        assert scoring.stages is None or -1 <= scoring.stages.min() <= scoring.stages.max() <= 3
        assert all(0 <= event.onset <= event.end < 169 * 3600 for event in scoring.events or ())
        return True
    assert "\n" not in message
    return False


def lay_out(folder, files):
    for name, content in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder
