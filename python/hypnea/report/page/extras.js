// Body position, pulse and CO2, as positions.py, pulse.py and co2.py of hypnea/interpret work them out.

function measurePosition(spans, events, rate) {
  const seconds = paint(spans), hours = total(both(seconds, rate.scored)) / 3600;
  if (!rate.isEnough || hours < K.SHORTEST_STAGE_S / 3600) return { hours, ahi: null };
  const within = events.filter(({ onset }) => seconds[Math.floor(onset)]).length;
  return { hours, ahi: ((events.length ? within / events.length : hours / rate.hours) * rate.events) / hours };
}

function measurePositions(events, rate) {
  return night.findings.positions.map(([name, spans]) => ({ name, ...measurePosition(spans, events, rate) })).filter(({ hours }) => hours);
}

function compareSupine(events, rate) {
  const { positions } = night.findings, names = positions.map(([name]) => name);
  if (!names.includes("supine") && !names.every((name) => K.POSITIONS.includes(name))) return { supine: null, nonSupine: null };
  const within = (isWanted) => measurePosition(positions.flatMap(([name, spans]) => (isWanted(name) ? spans : [])), events, rate).ahi;
  return { supine: within((name) => name === "supine"), nonSupine: within((name) => name !== "supine" && name !== "unknown") };
}

function summarisePulse(asleep) {
  const rates = night.findings.pulse.filter((rate, epoch) => rate && asleep[K.EPOCH_S * (epoch + 0.5)]);
  return rates.length ? { Mean: total(rates) / rates.length, Lowest: lowest(rates), Highest: highest(rates) } : null;
}

/** Return the figures, and any alert. */
function summariseCo2(asleep) {
  const { co2, ageGroup } = night.findings;
  const mmhg = Array.from(asleep, (isAsleep, at) => isAsleep && co2[Math.floor(at / K.CO2_STEP_S)]).filter(Boolean);
  if (!mmhg.length) return [null, []];
  const over = (level) => mmhg.filter((value) => value > level).length, share = over(K.HIGH_CO2_MMHG) / mmhg.length;
  const figures = { mean: total(mmhg) / mmhg.length, peak: highest(mmhg), share, seconds: mmhg.length };
  const [isMet, what] = ageGroup === "adult"
    ? [over(K.ADULT_CO2_MMHG) >= K.ADULT_CO2_S, `${K.ADULT_CO2_MMHG} mmHg for ${fixed(over(K.ADULT_CO2_MMHG) / 60, 0)} min`]
    : [over(K.HIGH_CO2_MMHG) > K.HYPOVENTILATION_SHARE * Math.max(mmhg.length, K.LEAST_USABLE_S), `${K.HIGH_CO2_MMHG} mmHg for ${fixed(100 * share, 0)}%`];
  const message = `CO2 was over ${what} of sleep, and reached ${fixed(figures.peak, 0)} mmHg.`;
  return [figures, isMet ? [{ kind: "hypoventilation", message }] : []];
}
