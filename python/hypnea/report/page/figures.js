// Put a draft's figures on the page, in the words of wording.py and front_page.py.

const perHour = (index) => `${fixed(index, 1)} /h`;
const percent = (share) => `${fixed(100 * share, 0)}%`;
const stateBand = ({ severity }) => severity ?? night.missingBand;

function oximetryFacts({ oximetry, alerts }) {
  if (!oximetry) return [];
  const { odi3, odi4, mean, nadir, t90, burden, mcgill, discarded } = oximetry;
  const showsMcgill = !night.isAdult && mean >= K.LOW_BASELINE && !alerts.some(({ kind }) => kind === "hypoxemia");
  return [
    ["ODI3", perHour(odi3)],
    ["ODI4", perHour(odi4)],
    ["Mean SpO2", `${fixed(mean, 1)}%`],
    ["Nadir", `${fixed(nadir, 0)}%`],
    ["Time under 90%", `${fixed(t90, 1)}%`],
    ["Hypoxic burden", `${fixed(burden, 1)} %min/h`],
    ...(showsMcgill ? [["McGill score", mcgill === 1 ? "1 (inconclusive)" : `${mcgill} of 4`]] : []),
    ...(discarded.length ? [["Dips discarded as artefact", `${discarded.length} (to ${fixed(lowest(discarded.map((dip) => dip.nadir)), 0)}%)`]] : []),
  ];
}

function breathingFacts({ breathing }) {
  if (!breathing) return [];
  const { obstructive, central, rem, nonRem, supine, nonSupine, periodicS } = breathing;
  const indices = [
    ["Obstructive index", obstructive], ["Central index", central], ["AHI in REM", rem], ["AHI in non-REM", nonRem],
    ["AHI supine", supine], ["AHI not supine", nonSupine],
  ];
  const periodic = periodicS ? [["Periodic breathing", `${fixed(periodicS / 60, 1)} min`]] : [];
  return [...indices.filter(([, index]) => index !== null).map(([name, index]) => [name, perHour(index)]), ...periodic];
}

function positionFacts({ positions }) {
  return positions.map(({ name, hours, ahi }) => [name[0].toUpperCase() + name.slice(1), hoursAndMinutes(3600 * hours) + (ahi === null ? "" : `, AHI ${perHour(ahi)}`)]);
}

function co2Facts({ co2 }) {
  if (!co2) return [];
  return [
    ["Mean", `${fixed(co2.mean, 1)} mmHg`],
    ["Peak", `${fixed(co2.peak, 1)} mmHg`],
    [`Sleep over ${K.HIGH_CO2_MMHG} mmHg`, `${fixed(100 * co2.share, 1)}%`],
    ["Sleep with readings", hoursAndMinutes(co2.seconds)],
  ];
}

function sleepFacts({ sleep }) {
  if (!sleep) return [];
  return [
    ["Total sleep time", hoursAndMinutes(sleep.seconds)],
    ["Efficiency", percent(sleep.efficiency)],
    ["Latency", sleep.latency === null ? "no sleep" : hoursAndMinutes(sleep.latency)],
    ...sleep.shares.map((share, at) => [`${night.stages.names[at + 1]} sleep`, percent(share)]),
  ];
}

function pulseFacts({ pulse }) {
  return Object.entries(pulse ?? {}).map(([name, rate]) => [name, `${fixed(rate, 0)} /min`]);
}

function eventFacts({ events }) {
  const facts = Object.entries(night.kinds).filter(([kind]) => !isUncounted({ kind })).flatMap(([kind, { name }]) => {
    const lengths = events.filter((event) => event.kind === kind).map(({ duration }) => duration), { length } = lengths;
    if (kind === "artefact" || length < 2) return length ? [[name, length, stateLength(total(lengths)) + (length > 1 ? " in all" : "")]] : [];
    return [[name, length, `mean ${fixed(total(lengths) / length, 0)} s, longest ${fixed(highest(lengths), 0)} s`]];
  });
  return facts.length ? facts : [["None listed", 0]];
}

function stateCount({ ahi, count, hours, events, isPerSleep }) {
  if (ahi === null) return "";
  const { headline } = night.findings, listed = events.filter(isRespiratory).length;
  const time = `${fixed(hours, 2)} h of ${isPerSleep ? "sleep" : "recording"}`;
  if (headline === K.RULES && count === listed) return `${counted(listed, "event")} in ${time}.`;
  return `About ${counted(rounded(count), "event")} in ${time}, estimated from ${K.SOURCE_NAMES[headline]}. The report marks ${listed || "none"}.`;
}

function stateUncounted(events, ahi) {
  return `${events > 1 ? "They are" : "It is"} not counted; with ${events > 1 ? "them" : "it"} the AHI would be ${stateIndex(ahi)}.`;
}

function statePossible({ ahi, possible, withPossible }) {
  if (ahi === null || !possible) return "";
  return `${counted(possible, "possible event")} ended in a sign of arousal but had no desaturation. ${stateUncounted(possible, withPossible)}`;
}

function stateSetAside({ ahi, setAside, withSetAside }) {
  if (ahi === null || !setAside) return "";
  return `${counted(setAside, "event")} came in restless breathing, as when awake or moving. ${stateUncounted(setAside, withSetAside)}`;
}

function stateDenominator({ hours, isPerSleep, sleep }) {
  const text = `${hoursAndMinutes(3600 * hours)} of ${isPerSleep ? "sleep" : "signal"} could be scored, in a recording of ${hoursAndMinutes(night.duration)}.`;
  return isPerSleep && sleep && 3600 * hours > sleep.seconds + K.EPOCH_S ? `${text} ${K.INCLUDES_WAKE}` : text;
}

function factRow([name, figure, aside]) {
  const row = element("tr", {}, element("th", {}, name), element("td", {}, figure)), normal = night.ranges[name];
  if (normal || aside) row.append(element("td", { className: "range" }, aside ?? normal.text));
  if (normal) row.classList.toggle("outside", parseFloat(figure) < (normal.low ?? -Infinity) || parseFloat(figure) > (normal.high ?? Infinity));
  return row;
}

// What Python wrote, to come back when every change is undone.
const ORIGINALS = ["alerts", "summary", "facts"].map((id) => [id, byId(id).cloneNode(true)]);

function showFigures(figures, draft) {
  const isEdited = hasChanges(draft), changes = listChanges(draft);
  for (const [id, original] of ORIGINALS) byId(id).replaceWith(original.cloneNode(true));
  document.body.classList.toggle("edited", isEdited);
  const rows = changes.map(([onset, words]) => element("tr", {}, element("th", {}, clock(onset)), element("td", {}, words)));
  document.querySelector("#pending table").replaceChildren(...rows);
  if (isEdited) {
    showSummary(figures);
    showAlerts(figures);
  }
  showLive(isEdited ? figures : night.stated, isEdited);
}

const ORIGINAL_WORDS = ["status", "signed-by", "signed-at"].map((id) => [id, byId(id).textContent]);

/** Say how far the review has come. Only a finished one puts a name on the line for the signature. */
function showStatus(draft, { reviewer, reviewed_at }) {
  for (const [id, words] of ORIGINAL_WORDS) byId(id).textContent = words;
  if (!hasChanges(draft) && !Object.keys(draft.verdicts).length && !reviewer.trim()) return;
  const left = countLeft(draft), changes = listChanges(draft).length;
  const made = `on this page${reviewer.trim() && ` by ${reviewer}`}${reviewed_at.trim() && ` (${reviewed_at})`}, with ${changes ? counted(changes, "change") : "no changes"}.`;
  byId("status").textContent = left ? `The review is not finished: ${counted(left, "item")} still to decide. Revised ${made}` : `Reviewed ${made}`;
  byId("signed-by").textContent = left ? "" : reviewer;
  byId("signed-at").textContent = left ? "" : reviewed_at;
}

function showSummary(figures) {
  const write = (id, ...content) => byId(id)?.replaceChildren(...content);
  if (figures.obstructive && !byId("obstructive")) {
    const number = element("p", { className: "ahi" }, element("span", { id: "obstructive" }));
    byId("untyped").replaceWith(number, element("p", { className: "verdict" }, element("strong", { id: "obstructive-band" })));
  }
  for (const [id, index] of [["ahi", figures], ["obstructive", figures.obstructive]]) {
    const isScored = index && index.ahi !== null;
    write(id, isScored ? stateIndex(index.ahi) : "\u2013");
    write(`${id}-band`, `Severity: ${isScored ? stateBand(index) : "cannot tell"}`);
    if (byId(id)) byId(`${id}-band`).className = `severity ${index?.severity ?? ""}`;
  }
  write("why", figures.reason ?? "");
  write("count", stateCount(figures));
  write("possible", statePossible(figures));
  write("set-aside", stateSetAside(figures));
  write("time", stateDenominator(figures));
  const tables = { oximetry: oximetryFacts, events: eventFacts, pulse: pulseFacts, breathing: breathingFacts, positions: positionFacts, co2: co2Facts, sleep: sleepFacts };
  for (const [id, listFacts] of Object.entries(tables)) write(id, ...listFacts(figures).map(factRow));
}

function showAlerts({ alerts }) {
  const items = alerts.map(({ kind, message }) => {
    const item = element("li", {}, element("strong", {}, `${night.alertNames[kind]}.`), ` ${message}`);
    item.dataset.kind = kind;
    return item;
  });
  document.querySelector("#alerts ul").replaceChildren(...items);
  byId("alerts").hidden = !items.length;
}

/** The figures that matter most stay in sight above the chart, beside what they were. */
function showLive(figures, isEdited) {
  const index = (of) => (of && of.ahi !== null ? `${stateIndex(of.ahi)}, ${stateBand(of)}` : null);
  const parts = [
    ["AHI", index],
    ["Obstructive", (of) => index(of.obstructive)],
    ["Hours", (of) => fixed(of.hours, 2)],
    ["ODI3", (of) => of.oximetry && fixed(of.oximetry.odi3, 1)],
  ].flatMap(([name, state]) => {
    const now = state(figures) ?? "not scored", then = state(night.stated) ?? "not scored";
    if (now === "not scored" && now === then) return [];
    const was = element("small", {}, isEdited && now !== then ? ` was ${then}` : "");
    return element("span", {}, `${name} `, element("strong", {}, now), was);
  });
  const alerts = figures.alerts.map(({ kind }) => element("span", { className: "alert" }, night.alertNames[kind] ?? kind));
  byId("live").replaceChildren(...parts, ...alerts);
}
