// Polls the agent, and says so when what is shown is no longer true.

const POLL_MS = 1000;
const STALE_MS = 5000; // a few polls, so that one slow answer does not turn the page grey
const STARTING_S = 5; // an agent that has just started is still connecting to its broker
const MOST_SENSORS_LISTED = 8; // with their smallest steps, which then still fit a source's card
const LAG_SHOWN_S = 1;
const LAG_STALE_S = STALE_MS / 1000;
const MOST_ALARMS_IN_COMMAND = 1000;

/** How each state of a source is shown: in the colour of a severity, and with a shape and a word. */
const STATES = {
  watching: { tone: "info", text: "✓ watching" },
  warming_up: { tone: "warning", text: "● warming up" },
  waiting: { tone: "warning", text: "● waiting" },
  ended: { tone: "info", text: "○ ended" },
  thin: { tone: "warning", text: "● thin" },
  down: { tone: "major", text: "▲ down" },
  overloaded: { tone: "major", text: "▲ overloaded" },
  failed: { tone: "critical", text: "◆ failed" },
};

const board = new Board(true);
const live = {
  state: null, // the agent's last answer
  heardMs: Date.now(), // when that was true
  isLocked: false, // the operator has not given the token
  source: null, // the one on the board
  shownPlan: null, // changes when the board needs that source's layout anew
  shownChanges: null, // changes when the lists need the alarms anew
  wake: null, // ends the wait for the next poll
};

/** The board's feed for one source. It fetches only the rows of the waterfall that it lacks. */
function feedOf(source) {
  let latest = null;
  return {
    async waterfall(layer, [first, last]) {
      const known = latest;
      const since = known ? known.oldest + known.rows.length - 1 : 0;
      const sent = await fetched("waterfall", { source, layer, first, last, stamp: known?.stamp ?? "", since });
      const picture = unpacked(sent);
      const lacksOlderRows = picture.row > picture.oldest;
      if (lacksOlderRows) {
        for (const key of ["rows", "times", "ends", "frames"]) {
          const older = known[key].slice(picture.oldest - known.oldest, picture.row - known.oldest);
          picture[key] = [...older, ...picture[key]];
        }
      }
      latest = picture;
      return picture;
    },

    traces: (channels) => fetched("traces", { source, channels }),

    /** A column may hold many channels, so it closes in on the highest column until that is one channel. */
    async peak(layer, first, last, row) {
      if (first === last) return first;
      const { rows, width, columns } = unpacked(await fetched("waterfall", { source, layer, first, last }));
      const peaks = countTo(columns).map((column) => columnPeak(rows, column, row));
      const start = first + width * highestOf(peaks);
      return this.peak(layer, start, Math.min(start + width - 1, last), row);
    },
  };
}

const waitingAlarms = () => board.alarms.filter((alarm) => stands(alarm) && needsPerson(alarm));

/** A tab for each source, marked if one of its alarms needs a person. */
function showSourceTabs(names, current) {
  const waiting = new Set(waitingAlarms().map((alarm) => alarm.source));
  const titles = names.map((name) => (waiting.has(name) ? `▲ ${name}` : name));
  showTabs(titles, names.indexOf(current), (position) => showSource(names[position]).then(showFreshness));
}

/** Puts this source on the board, or else the first. False if its pictures could not be fetched. */
async function showSource(wanted) {
  const names = Object.keys(live.state.sources);
  const source = names.includes(wanted) ? wanted : names[0];
  live.source = source;
  showSourceTabs(names, source);

  const { plan, drawn } = live.state.sources[source];
  const planKey = JSON.stringify([source, plan, drawn]);
  if (planKey === live.shownPlan) return board.refresh();
  const layout = drawn ? await fetched("layout", { source }) : null;
  if (source !== live.source) return true; // the operator has chosen another meanwhile
  live.shownPlan = planKey;
  return board.show(source, layout, feedOf(source));
}

async function lookAt(alarm) {
  await showSource(alarm.source);
  await board.look(alarm);
}

function alarmButtons(alarm, hasClip) {
  const targets = [{ text: alarm.message, keys: { alarm: alarm.id } }];
  const buttons = [];
  if (needsPerson(alarm)) {
    const acknowledge = () => command({ action: "ack", alarm: alarm.id });
    buttons.push(button("Acknowledge", acknowledge, { class: stands(alarm) && "primary" }));
  }
  if (stands(alarm)) {
    if (alarm.shelved) buttons.push(button("Unshelve", () => command({ action: "unshelve", alarm: alarm.id })));
    else buttons.push(button("Shelve", () => shelve(targets)));
    if (alarm.kind === "anomaly") buttons.push(button("Re-learn", () => relearn(targets)));
  }
  if (hasClip) buttons.push(button("Clip", () => saveClip(alarm), { title: "Save the frames around it" }));
  return buttons;
}

/** It names the alarms on show, so that one which has just come is not acknowledged unseen. */
function acknowledgeAllButton(alarms) {
  const ids = alarms.filter(needsPerson).slice(0, MOST_ALARMS_IN_COMMAND).map((alarm) => alarm.id);
  return ids.length > 1 && button(`Acknowledge ${ids.length}`, () => command({ action: "ack", alarm: ids }));
}

/** Sorts those that need a person first, and shelved ones last. Within each group the worst come first. */
function byUrgency(a, b) {
  if (needsPerson(a) !== needsPerson(b)) return needsPerson(a) ? -1 : 1;
  if (Boolean(a.shelved) !== Boolean(b.shelved)) return a.shelved ? 1 : -1;
  return gravity(b) - gravity(a);
}

/** `clips` are the ids of the alarms that have one. */
function showAlarms({ alarms, clips }) {
  const item = (alarm) => alarmItem(alarm, lookAt, alarmButtons(alarm, clips.includes(alarm.id)));
  const newestFirst = [...alarms].reverse();
  const standing = newestFirst.filter(stands).sort(byUrgency);
  const recent = newestFirst.filter((alarm) => !stands(alarm));
  const count = standing.filter((alarm) => !isShelf(alarm)).length;
  const title = count ? `Standing alarms (${count})` : "Standing alarms";
  alarmList(byId("standing"), title, standing, item, "None.", acknowledgeAllButton(standing));
  alarmList(byId("recent"), "Recent alarms", recent, item, "None.", acknowledgeAllButton(recent));
  board.alarms = alarms;
}

/** What of a source can be shelved or re-learnt: each zone, or all of it. */
async function targetsOf(source) {
  const { zones } = await fetched("layout", { source });
  const zoneTargets = zones.map((zone) => ({ text: `Zone ${zone.name}`, keys: { source, zone: zone.name } }));
  return [...zoneTargets, { text: `All of ${source}`, keys: { source } }];
}

/** A source's entry: room for its health, and then its buttons. */
function sourceItem(source) {
  const onTargets = (action) => () => attempt(async () => action(await targetsOf(source)));
  const buttons = [button("Shelve…", onTargets(shelve)), button("Re-learn…", onTargets(relearn))];
  return html("li", {}, html("div"), html("div", { class: "bar" }, buttons));
}

function sourceFacts(health) {
  const losses = {
    reject: health.rejects,
    "dropped frame": health.drops,
    "missed frame": health.missed,
    "degraded channel": health.degraded,
  };
  return [
    health.channels && counted(health.channels, "channel"),
    `${figure(health.rate_hz)} Hz`,
    health.lag_s > LAG_SHOWN_S && `${duration(health.lag_s)} behind`,
    ...Object.entries(losses).map(([what, count]) => count && counted(count, what)),
    health.false_alarms?.provisional && "provisional thresholds",
  ];
}

// The smallest step that would raise an alarm: for each of a few sensors, and else the typical and the worst one.
function sensitivityLine(step) {
  const named = Object.entries(step.by_sensor ?? {}).filter(([, size]) => size !== null);
  const sizes = named.length && named.length <= MOST_SENSORS_LISTED
    ? named.map(([name, size]) => `${name} ${figure(size)}`).join(", ")
    : `${figure(step.typical)}, at worst ${figure(step.worst)}`;
  return factsLine([`smallest step raised: ${sizes}`]);
}

function showSourceHealth(node, name, health) {
  const { tone, text } = STATES[health.state] ?? { tone: "warning", text: health.state };
  const isWarmingUp = health.state === "warming_up";
  const badge = html("span", { class: "badge" }, text, isWarmingUp && ` ${Math.floor(100 * health.warmup)}%`);
  node.className = tone;
  fill(node,
    html("div", { class: "bar" }, html("h3", { class: "grow" }, name), badge),
    isWarmingUp && html("progress", { value: health.warmup, "aria-label": "Warm-up" }),
    factsLine(sourceFacts(health)),
    health.smallest_step && sensitivityLine(health.smallest_step),
    health.error && html("p", {}, health.error));
}

/** The buttons outlive an update, so that a click never falls between two. */
function showHealth(sources) {
  const names = Object.keys(sources);
  const section = byId("sources");
  if (section.dataset.names !== JSON.stringify(names)) {
    section.dataset.names = JSON.stringify(names);
    fill(section, html("h2", {}, "Sources"), html("ul", {}, names.map(sourceItem)));
    section.hidden = false;
  }
  const nodes = section.querySelectorAll("li > :first-child");
  names.forEach((name, position) => showSourceHealth(nodes[position], name, sources[name]));
}

function bannerTexts(health, isStale) {
  const texts = [];
  if (live.isLocked) {
    texts.push("This page needs the gateway's token. Reload it to enter one.");
  } else if (isStale) {
    const age = duration((Date.now() - live.heardMs) / 1000);
    texts.push(`Stale: no news from the gateway since ${clock.full(live.heardMs)}, ${age} ago. Alarms may be missing here.`);
  }
  if (health && !isStale && !health.mqtt.connected && health.uptime_s > STARTING_S) {
    texts.push(`The broker cannot be reached. Waiting for it: ${counted(health.outbox.depth, "event")}.`);
  }
  if (health?.flood) texts.push("Alarm flood: more than 10 alarms in 10 minutes. Deal with the most severe first.");
  return texts;
}

/** They are left alone while they stay the same, since a screen reader announces each change. */
function showBanners(texts) {
  const banners = byId("banners");
  if (banners.textContent === texts.join("")) return;
  fill(banners, texts.map((text) => html("p", { class: "banner" }, text)));
}

function showTitle(health, isStale) {
  const waiting = waitingAlarms().length;
  let prefix = "";
  if (isStale) prefix = "Stale · ";
  else if (waiting) prefix = `(${waiting}) `;
  document.title = `${prefix}${health.agent} · Tailwatch`;
  fill(byId("title"), health.agent);
  const broker = health.mqtt.connected ? "connected" : "not connected";
  fill(byId("facts"), isStale ? "Not live" : `Live at ${clock.full(live.heardMs)} · broker ${broker}`);
}

/** Why the board does not show the present, or null if it does. */
function whyPictureIsOld() {
  const { quiet_s, patience_s } = live.state.sources[live.source] ?? {};
  const health = live.state.health.sources[live.source];
  if (health?.state === "ended") return "the recording has ended";
  if (quiet_s > patience_s) return `no frame has come for ${duration(quiet_s)}`;
  if (health?.state === "failed") return "detection has failed";
  if (health?.lag_s > LAG_STALE_S) return `detection is ${duration(health.lag_s)} behind`;
  return null;
}

/** Says how far the page can be trusted. It also runs while no answer comes. */
function showFreshness() {
  const isStale = Date.now() - live.heardMs > STALE_MS;
  const health = live.state?.health;
  showBanners(bannerTexts(health, isStale));
  document.body.classList.toggle("stale", isStale);
  if (!health) return;
  showTitle(health, isStale);
  const reason = whyPictureIsOld();
  fill(byId("silence"), reason && `This picture is stale: ${reason}.`);
  byId("silence").hidden = !reason;
}

async function poll() {
  const state = await fetched("state");
  live.state = state;
  if (state.changes !== live.shownChanges) showAlarms(await fetched("alarms"));
  live.shownChanges = state.changes;
  showHealth(state.health.sources);
  const isComplete = await showSource(live.source);
  if (isComplete) live.heardMs = Date.now() - 1000 * state.age_s;
}

async function keepPolling() {
  while (!live.isLocked) {
    try {
      await poll();
    } catch (error) {
      // Any other failure shows as staleness.
      if (error.status === UNAUTHORIZED) live.isLocked = !(await askForToken());
    }
    showFreshness();
    await new Promise((resolve) => {
      live.wake = resolve;
      setTimeout(resolve, POLL_MS);
    });
  }
}

/** Keeps a token that is in the address, and takes it out of there, so that it is neither seen nor bookmarked. */
function takeToken() {
  const token = location.hash.match(/^#token=([!-~]+)$/)?.[1];
  if (!token) return;
  kept.set("token", token);
  history.replaceState(null, "", location.pathname);
}

takeToken();
addEventListener("hashchange", takeToken);
addEventListener("handled", () => live.wake?.());
setInterval(showFreshness, POLL_MS);
keepPolling();
