// A draft's figures, as hypnea/interpret/summary.py works them out, less the intervals and
// confidence. tests/revision holds the two to the same words and digits.
// A mask has a 0 or a 1 for each second.

const K = night.constants;
const SECONDS = rounded(night.duration);

function paint(spans, length = SECONDS) {
  const mask = new Uint8Array(length);
  for (const [start, stop] of spans) mask.fill(1, Math.max(0, Math.floor(start)), Math.max(0, Math.ceil(stop)));
  return mask;
}

const both = (a, b) => a.map((value, at) => value & b[at]);
const total = (values) => values.reduce((sum, value) => sum + value, 0);
const lowest = (values) => values.reduce((least, value) => (value < least ? value : least), Infinity);
const highest = (values) => values.reduce((most, value) => (value > most ? value : most), -Infinity);

const either = (a, b) => a.map((value, at) => value | b[at]);
const invert = (mask) => mask.map((value) => !value);
const middleOf = ({ onset, duration }) => Math.min(Math.floor(onset + duration / 2), SECONDS - 1);
const paintEpochs = (events) => paint(events.map(({ onset, duration }) => [
  K.EPOCH_S * Math.floor(onset / K.EPOCH_S), K.EPOCH_S * Math.ceil((onset + duration) / K.EPOCH_S),
]));

function listRuns(mask) {
  const edges = [];
  for (let at = 0; at <= mask.length; at++) if (!mask[at] !== !mask[at - 1]) edges.push(at);
  return edges.flatMap((edge, index) => (index % 2 ? [] : [[edge, edges[index + 1]]]));
}

/** As edits.py, with the draft on top of the edits that the result already had. */
function applyEdits(draft) {
  const { findings } = night, unusable = paint(marksOf(draft, "unusable"));
  const awake = paint([...findings.awake, ...marksOf(draft, "awake")]);
  const excluded = paintExcluded(draft), markedAsleep = both(paint([...findings.asleep, ...marksOf(draft, "asleep")]), invert(excluded));
  const events = editedEvents(draft).filter((event) => !isMarkedOut(event, draft));
  for (const [start, stop] of listRuns(unusable)) {
    const artefact = makeEvent("artefact", start, stop - start);
    if (!events.some((event) => isSame(event, artefact))) events.push(artefact);
  }
  const automatic = findings.automatic.filter((event) => !isMarkedOut(event, draft)), respiratory = events.filter(isRespiratory);
  const drawn = respiratory.filter((event) => !automatic.some((other) => isSame(event, other)));
  const added = either(both(paintEpochs(drawn), invert(excluded)), paintEpochs(drawn.filter((event) => excluded[middleOf(event)])));
  const labels = findings.labels?.map((staged, epoch) => {
    const middle = Math.min(K.EPOCH_S * (epoch + 0.5), SECONDS - 1), label = awake[middle] ? K.WAKE : staged;
    return (added[middle] || markedAsleep[middle]) && label <= K.WAKE ? K.LIGHT : label;
  });
  const asleep = paintEpochs(automatic).map(
    (holdsEvent, at) => !excluded[at] && (holdsEvent || markedAsleep[at] || findings.labels?.[Math.floor(at / K.EPOCH_S)] !== K.WAKE));
  const discarded = findings.discarded.filter(({ onset, duration }) => excluded.subarray(onset, onset + duration).includes(0));
  return { excluded, added, automatic, events, respiratory, labels, asleep, discarded };
}

function withAhi(rate) {
  const scored = both(rate.usable, rate.asleep), hours = total(scored) / 3600;
  return { ...rate, scored, hours, ahi: rate.events / hours, isEnough: total(rate.usable) >= K.LEAST_USABLE_S };
}

/** As estimates.py. */
function measureRate(count, edited) {
  const covered = paint(Object.values(count.usable).flat()), usable = both(covered, invert(edited.excluded));
  const efficiency = total(both(usable, edited.asleep)) / Math.max(1, total(usable));
  const guessed = edited.labels ? Math.max(0, 1 - efficiency / K.LEAST_EFFICIENCY) : 1;
  let waking = 0;
  const asleep = edited.asleep.map((isAsleep, at) => {
    if (isAsleep || edited.excluded[at]) return isAsleep;
    const piece = Math.floor(waking++ / K.EPOCH_S);
    return Math.floor(guessed * (piece + 1)) > Math.floor(guessed * piece);
  });
  const rate = withAhi({ count, events: edited.automatic.length, usable, asleep, guessed });
  if (!count.by_epoch.length || !rate.hours) return rate;
  const weigh = (mask) => mask.reduce((sum, value, at) => sum + value * count.by_epoch[Math.floor(at / K.EPOCH_S)], 0);
  const share = weigh(covered) ? weigh(usable) / weigh(covered) : total(usable) / total(covered);
  const perHour = Math.max(0, count.slope * ((count.events * share) / rate.hours) + count.intercept);
  return withAhi({ ...rate, events: perHour * rate.hours });
}

function measureHeadline(edited) {
  const { findings } = night, rate = measureRate(findings.headlineCount, edited);
  const part = findings.obstructive && measureRate(findings.obstructive, edited);
  let { events } = rate, obstructiveShare = null;
  if (part?.isEnough && rate.isEnough) {
    obstructiveShare = part.ahi / Math.max(part.ahi, rate.ahi, 1e-9);
    if (findings.headline !== K.RULES) events = Math.max(events, part.ahi * rate.hours);
  }
  const before = edited.automatic.length, after = edited.respiratory.length;
  events = after < before ? (events * after) / before : events + (after - before);
  return withAhi({ ...rate, events, obstructiveShare, usable: either(rate.usable, edited.added), asleep: either(rate.asleep, edited.added) });
}

/** Only the opinions that can withhold a band. */
function listOpinions(edited, headline) {
  const { findings } = night, opinions = [], signs = [];
  for (const [name, count] of findings.counts) {
    const rate = measureRate(count, edited);
    if (!rate.isEnough) continue;
    if (name === K.SPO2_AHI) {
      const odi = (edited.events.filter(({ kind }) => kind === "desaturation").length + edited.discarded.length) / rate.hours;
      if (odi >= K.HIGH_ODI && odi + K.OFFSET > 2 * (headline.ahi + K.OFFSET)) signs.push(["odi3", odi * (1 + K.UNSEEN_WAKE * headline.guessed)]);
    }
    if (name === findings.headline && edited.respiratory.length === edited.automatic.length) continue;
    const isPartial = findings.headline === K.RULES && total(rate.usable) < K.LEAST_COVERAGE * total(headline.usable);
    const missed = edited.automatic.filter((event) => !rate.usable[middleOf(event)]).length;
    opinions.push([name, isPartial ? (rate.events + missed) / headline.hours : rate.ahi]);
  }
  const setAside = edited.events.filter(isSetAside).length;
  if (setAside) signs.push(["set_aside", headline.ahi + setAside / headline.hours]);
  return [...opinions, ...signs].map(([name, ahi]) => [name, rounded(ahi, 2)]);
}

function summarise(draft) {
  const { findings } = night, edited = applyEdits(draft), { events, respiratory, labels } = edited;
  const rate = measureHeadline(edited);
  let stated = { ahi: null, severity: null }, breathing = null, obstructive = null;
  if (findings.headline && rate.isEnough) {
    const secondsIn = (...studies) => total(both(rate.scored, paint(studies.flatMap((study) => rate.count.usable[study] ?? []))));
    const hours = {
      scored: rate.hours,
      confirmed: findings.spo2ConfirmsNothing ? 0 : (total(rate.scored) - secondsIn("airflow")) / 3600,
      withAirflow: secondsIn("polygraph", "airflow") / 3600,
    };
    const opinions = listOpinions(edited, rate);
    stated = stateSeverity(rate.ahi, hours, opinions);
    if (findings.counts.some(([name]) => name === K.RULES)) {
      const allowed = listRuns(invert(edited.excluded));
      const periodicS = findings.periodic.flatMap(([a, b]) => allowed.map(([c, d]) => Math.max(0, Math.min(b, d) - Math.max(a, c))));
      breathing = { ...summariseBreathing(respiratory, rate.usable, rate.scored, labels), periodicS: total(periodicS) };
    }
    breathing = { obstructive: null, central: null, rem: null, nonRem: null, ...breathing, ...compareSupine(respiratory, rate) };
    obstructive = stateObstructive(rate, hours, opinions, breathing);
  }
  const spo2 = night.spo2?.map((value, at) => (edited.excluded[at] && !edited.added[at] ? NaN : value));
  const dips = spo2 ? events.filter(({ kind }) => kind === "desaturation").flatMap(measureDip) : [];
  const hasSpo2 = spo2?.some(Number.isFinite);
  const oximetry = hasSpo2 ? { ...measureOximetry(spo2, dips, respiratory, rate.asleep), discarded: edited.discarded } : null;
  const [co2, co2Alerts] = summariseCo2(rate.asleep), positions = measurePositions(respiratory, rate);
  const possible = events.filter(({ kind }) => kind === "possible").length, withPossible = rounded(rate.ahi + possible / rate.hours, 2);
  const restless = events.filter(isSetAside).map((event) => ({ ...event, kind: event.was }));
  const aside = { setAside: restless.length, withSetAside: rounded(rate.ahi + restless.length / rate.hours, 2) };
  const alerts = [...(hasSpo2 ? findOxygenAlerts(spo2, dips, rate.asleep, oximetry.nadir) : []), ...co2Alerts, ...findBreathingAlerts([...respiratory, ...restless], dips, labels, rate.hours)];
  const time = { hours: rounded(rate.hours, 3), isPerSleep: 2 * rate.guessed < 1, sleep: labels && addUpStages(labels) };
  return { ...stated, ...time, ...aside, count: rate.events, events, labels, breathing, obstructive, oximetry, alerts, co2, pulse: summarisePulse(rate.asleep), positions, possible, withPossible };
}

/** As severity.py. `reason` says why there is no band, or what a "none" does not mean. */
function stateSeverity(exactAhi, hours, opinions) {
  const ahi = rounded(exactAhi, 2), { edges } = night.findings, needed = K.SHORTEST_NORMAL_H;
  const withheld = (why) => ({ ahi, severity: null, reason: `Cannot tell the severity: ${why}.` });
  if (!edges) return { ahi, severity: null, reason: K.INFANT };
  const findBand = (index) => edges.filter((edge) => index >= edge).length, band = findBand(ahi);
  if (band === 0 && hours.scored < needed) {
    return withheld(`only ${fixed(Math.floor(10 * hours.scored) / 10, 1)} h could be scored, and a normal result needs ${needed} h`);
  }
  if (band === 0 && hours.confirmed < needed) {
    return withheld(`a hypopnea is scored by its desaturation, and there is under ${needed} h of SpO2 good enough to show one`);
  }
  for (const [name, other] of opinions) {
    if ((name !== "odi3" || band === 0) && findBand(other) >= band + 2) {
      return withheld(`the estimates disagree, as ${K.SOURCES[name]} ${fixed(other, 1)} events an hour, which is two or more bands higher`);
    }
  }
  const { heartAloneError } = night.findings;
  if (band === 0 && heartAloneError !== null) {
    const upper = (ahi + K.OFFSET) * Math.exp(heartAloneError * Math.sqrt(Math.max(1, K.FULL_NIGHT_HOURS / hours.scored))) - K.OFFSET;
    if (highest([rounded(upper, 2), ...opinions.map(([, other]) => other)]) >= edges[1]) return { ahi, severity: null, reason: K.UNSEEN_BY_ECG };
  }
  return { ahi, severity: K.SEVERITIES[band], reason: band === 0 && hours.withAirflow < needed ? K.NOT_EXCLUDED : null };
}

function stateObstructive({ ahi, obstructiveShare }, hours, opinions, breathing) {
  let central;
  if (breathing.central !== null) central = Math.min(breathing.central, ahi);
  else if (obstructiveShare !== null) central = ahi * (1 - obstructiveShare);
  else return null;
  const lessCentral = (other) => (central > ahi / 2 ? other * (1 - central / ahi) : Math.max(0, other - central));
  return stateSeverity(ahi - central, hours, opinions.map(([name, other]) => [name, lessCentral(other)]));
}

function summariseBreathing(respiratory, usable, scored, labels) {
  const events = respiratory.filter(({ onset, end }) => usable.subarray(Math.floor(onset), Math.ceil(end)).includes(1));
  const [central, untyped] = ["central_apnea", "apnea"].map((kind) => events.filter((event) => event.kind === kind).length);
  const hours = total(scored) / 3600;
  const isTyped = 2 * total(both(scored, paint(night.findings.typed))) >= total(scored) && untyped <= events.length / 2;
  const indices = { obstructive: isTyped ? (events.length - central) / hours : null, central: isTyped ? central / hours : null };
  const sleep = (labels ?? []).flatMap((label, epoch) => (label > K.WAKE ? [epoch] : []));
  if (!sleep.length) return { ...indices, rem: null, nonRem: null };
  // Each second takes the stage of the nearest sleep.
  let nearest = 0;
  const inRem = scored.map((_, second) => {
    while (nearest < sleep.length - 1 && (sleep[nearest] + sleep[nearest + 1]) / 2 < Math.floor(second / K.EPOCH_S)) nearest++;
    return labels[sleep[nearest]] === K.REM;
  });
  const rateWithin = (stage) => {
    const seconds = total(both(stage, scored));
    return seconds < K.SHORTEST_STAGE_S ? null : (3600 * events.filter(({ onset }) => stage[Math.floor(onset)]).length) / seconds;
  };
  return { ...indices, rem: rateWithin(inRem), nonRem: rateWithin(inRem.map((value) => !value)) };
}

function addUpStages(labels) {
  const [lightsOff, lightsOn] = night.findings.inBed;
  const scorable = labels.map((label, epoch) => {
    const middle = K.EPOCH_S * (epoch + 0.5);
    return label > K.WAKE || (label === K.WAKE && middle >= lightsOff && middle < lightsOn + 1);
  });
  const sleep = labels.filter((label) => label > K.WAKE), first = labels.findIndex((label) => label > K.WAKE);
  return {
    seconds: K.EPOCH_S * sleep.length,
    efficiency: sleep.length / Math.max(1, total(scorable)),
    latency: first < 0 ? null : K.EPOCH_S * total(scorable.slice(0, first)),
    shares: [1, 2, 3].map((stage) => sleep.filter((label) => label === stage).length / Math.max(1, sleep.length)),
  };
}

function findOxygenAlerts(spo2, dips, asleep, nadir) {
  const { rules, ageGroup } = night.findings, alerts = [], signs = [];
  const valid = Uint8Array.from(spo2, Number.isFinite), sorted = spo2.filter(Number.isFinite).sort();
  const median = Math.fround(sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
  if (median <= rules.low_baseline + K.ROUNDING) signs.push(`its baseline is low, with a median of ${fixed(median, 0)}%`);
  const levels = [[`under ${rules.hypoxemia_below}%`, (value) => isUnder(value, rules.hypoxemia_below)]];
  if (ageGroup === "child") levels.push([`${rules.low_baseline}% or less`, (value) => value <= Math.fround(rules.low_baseline + K.ROUNDING)]);
  for (const [level, isLow] of levels) {
    const low = Uint8Array.from(spo2, isLow);
    const share = Math.max(total(low) / total(valid), total(both(low, asleep)) / Math.max(K.LEAST_USABLE_S, total(both(valid, asleep))));
    if (share <= rules.hypoxemia_share) continue;
    signs.push(`it was ${level} for ${fixed(total(low) / 60, 0)} min, or ${fixed(100 * share, 1)}% of the night`);
    break;
  }
  if (signs.length) alerts.push({ kind: "hypoxemia", message: `SpO2 shows hypoxemia: ${signs.join(", and ")}.` });

  const under = (level) => dips.filter(({ nadir }) => nadir < level - K.ROUNDING);
  const describe = (level) => {
    const count = under(level).length, times = count === 1 ? "once" : `${count} times`;
    return { kind: "deep_desaturation", message: `SpO2 fell under ${level}% ${times}, to ${fixed(nadir, 0)}%.` };
  };
  const deep = under(rules.deep_desaturation_below), isGradual = (dip) => dip.depth <= K.STEEPEST_FALL_PER_S * (dip.nadir_time - dip.onset + 2);
  if (deep.length > K.MOST_HARMLESS || deep.some(isGradual)) {
    alerts.push(describe(rules.deep_desaturation_below));
  } else if (under(rules.repeated_desaturation_below).length > K.MOST_HARMLESS && ageGroup !== "infant") {
    alerts.push(describe(rules.repeated_desaturation_below));
  }
  return alerts;
}

function findBreathingAlerts(events, dips, labels, hours) {
  const { rules, ageGroup } = night.findings, alerts = [];
  const shortestS = ageGroup === "infant" ? rules.infant_long_apnea_s : rules.long_apnea_s;
  const checkedS = ageGroup === "adult" ? K.SENSOR_CHECK_S : 0;
  const lows = dips.filter(({ nadir }) => nadir < rules.hypoxemia_below - K.ROUNDING);
  const long = events.filter(({ kind, duration }) => K.APNEA_KINDS.includes(kind) && duration >= shortestS).filter(
    ({ onset, end }, _, all) => all.length > K.MOST_HARMLESS
      || (onset >= checkedS && labels?.[Math.floor(onset / K.EPOCH_S)] !== K.WAKE)
      || lows.some((dip) => onset <= dip.nadir_time && dip.onset <= end + K.OXYGEN_LAG_S));
  if (long.length) {
    const subject = long.length === 1 ? "One apnea lasted" : `${long.length} long apneas lasted up to`;
    alerts.push({ kind: "long_apnea", message: `${subject} ${fixed(highest(long.map(({ duration }) => duration)), 0)} s.` });
  }
  const central = events.filter(({ kind }) => kind === "central_apnea").length, rate = central / Math.max(hours, 1);
  const least = ageGroup === "infant" ? rules.infant_central_per_hour : rules.central_per_hour;
  if (rate >= least && central > rules.central_share * events.length) {
    const message = `${central} of ${events.length} events are central apneas, ${fixed(rate, 1)} an hour. `
      + "They are not caused by a narrow airway, and need their own assessment.";
    alerts.push({ kind: "central_predominant", message });
  }
  return alerts;
}
